find_package(Threads REQUIRED)

set(prelude syntax control data ports threads)
list(TRANSFORM prelude REPLACE ".+" "${CMAKE_CURRENT_SOURCE_DIR}/prelude/\\0.scm")
add_custom_command(OUTPUT prelude.c DEPENDS ${prelude} embed.cmake VERBATIM
    COMMAND ${CMAKE_COMMAND} -DOUTPUT=prelude.c "-DINPUTS=${prelude}" -P ${CMAKE_CURRENT_SOURCE_DIR}/embed.cmake)

# The reader's fuzzer links the core too.
file(GLOB core CONFIGURE_DEPENDS core/*.c)
add_library(tally_scheme_core OBJECT ${core})
target_include_directories(tally_scheme_core PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(tally_scheme_core PUBLIC Tally::static Threads::Threads m)

# gcc would otherwise merge the handlers' jumps, which the processor predicts better apart.
set_source_files_properties(core/interpret.c PROPERTIES COMPILE_OPTIONS
    "$<$<C_COMPILER_ID:GNU>:-fno-gcse;-fno-crossjumping;-fno-tree-vectorize>")

file(GLOB sources CONFIGURE_DEPENDS compiler/*.c library/*.c)
add_executable(tally-scheme main.c ${sources} ${CMAKE_CURRENT_BINARY_DIR}/prelude.c)
target_link_libraries(tally-scheme PRIVATE tally_scheme_core)

if(TALLY_INSTALL)
    install(TARGETS tally-scheme)
endif()
