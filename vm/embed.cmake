# cmake -DOUTPUT=FILE -DINPUTS=FILES -P embed.cmake: joins the prelude's files into one C array.
set(bytes "")
foreach(input ${INPUTS})
    file(READ ${input} content HEX)
    string(REGEX REPLACE "(..)" "0x\\1," content "${content}")
    string(APPEND bytes "${content}\n")
endforeach()
file(WRITE ${OUTPUT} "extern const char prelude_text[];\nconst char prelude_text[] = {\n${bytes}0};\n")
