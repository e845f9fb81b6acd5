# Each test builds its own verifier, so a build that does not run it pays nothing.
find_program(TALLY_SPIN_PROGRAM spin)
foreach(model collector colors handshake retains)
    add_test(NAME model_${model} COMMAND ${Tally_SOURCE_DIR}/scripts/check-models --small ^${model}/)
    set_tests_properties(model_${model} PROPERTIES LABELS models TIMEOUT 900)
    if(NOT TALLY_SPIN_PROGRAM)
        set_tests_properties(model_${model} PROPERTIES DISABLED ON)
    endif()
endforeach()
