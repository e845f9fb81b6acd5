if(NOT TALLY_FUZZ)
    return()
endif()

add_executable(settings_fuzz settings_fuzz.c)
target_link_libraries(settings_fuzz PRIVATE tally_testing)
target_link_options(settings_fuzz PRIVATE -fsanitize=fuzzer)
add_test(NAME fuzz_settings
    COMMAND settings_fuzz -seed=1 -runs=20000 -max_len=128 -dict=${CMAKE_CURRENT_SOURCE_DIR}/settings.dict)
set_tests_properties(fuzz_settings PROPERTIES LABELS fuzz TIMEOUT 300)
