# Hosts that are built or run in a special way, against the ordinary library.
if(TALLY_SANITIZE OR CMAKE_CROSSCOMPILING)
    return()
endif()

function(add_host name)
    add_executable(${name} ${ARGN} ../support/embedder.c ../support/main.c)
    target_link_libraries(${name} PRIVATE tally_shared PkgConfig::CHECK)
    target_include_directories(${name} PRIVATE ${Tally_SOURCE_DIR})
    target_compile_definitions(${name} PRIVATE _GNU_SOURCE SUITE_SANITIZE="")
endfunction()

# Runs one case of checked.c. It must end well, or else print `report`.
function(add_checked_test checker case report)
    set(name host_${checker}_${case})
    add_test(NAME ${name} COMMAND ${ARGN})
    set_tests_properties(${name} PROPERTIES LABELS hosts TIMEOUT 300 ENVIRONMENT "CK_FORK=no;CK_RUN_CASE=${case}")
    if(report)
        set_tests_properties(${name} PROPERTIES PASS_REGULAR_EXPRESSION "${report}")
    endif()
endfunction()

foreach(sanitizer address leak thread)
    add_host(checked_${sanitizer} checked.c)
    target_compile_options(checked_${sanitizer} PRIVATE -g -fsanitize=${sanitizer})
    target_link_options(checked_${sanitizer} PRIVATE -fsanitize=${sanitizer})
    add_checked_test(${sanitizer} correct "" checked_${sanitizer})
endforeach()
add_checked_test(leak leak "LeakSanitizer.* 4321 byte" checked_leak)
add_checked_test(thread race "ThreadSanitizer: data race.*write_id" checked_thread)
foreach(case freed_private freed_shared freed_large)
    add_checked_test(address ${case} "(use-after-poison|heap-use-after-free).*read_freed" checked_address)
endforeach()

# valgrind 3.19 cannot read the debug information of clang's ordinary build.
if(TALLY_VALGRIND OR CMAKE_C_COMPILER_ID STREQUAL GNU)
    add_host(checked_plain checked.c)
    set(valgrind valgrind --quiet --error-exitcode=1 --fair-sched=yes --leak-check=full
        --show-leak-kinds=definite --errors-for-leak-kinds=definite $<TARGET_FILE:checked_plain>)
    add_checked_test(valgrind correct "" ${valgrind})
    foreach(case freed_private freed_shared freed_large)
        add_checked_test(valgrind ${case} "Invalid read of size 8[^(]*read_freed" ${valgrind})
    endforeach()
endif()

add_executable(fake_stack_host moved_locals.c)
target_compile_definitions(fake_stack_host PRIVATE _GNU_SOURCE)
target_compile_options(fake_stack_host PRIVATE -fsanitize=address)
target_link_options(fake_stack_host PRIVATE -fsanitize=address)
target_link_libraries(fake_stack_host PRIVATE tally_shared Threads::Threads)
add_test(NAME host_fake_stack COMMAND fake_stack_host)
set_tests_properties(host_fake_stack PROPERTIES LABELS hosts TIMEOUT 300
    ENVIRONMENT ASAN_OPTIONS=detect_stack_use_after_return=1)

# Only clang has SafeStack, so this host is not built with the rest.
find_program(TALLY_CLANG_PROGRAM clang)
if(TALLY_CLANG_PROGRAM)
    add_test(NAME host_safe_stack_build COMMAND ${TALLY_CLANG_PROGRAM} -O2 -fsanitize=safe-stack -pthread -D_GNU_SOURCE
        -I${Tally_SOURCE_DIR}/include ${CMAKE_CURRENT_SOURCE_DIR}/moved_locals.c $<TARGET_FILE:tally_shared>
        -Wl,-rpath,$<TARGET_FILE_DIR:tally_shared> -o safe_stack_host)
    set_tests_properties(host_safe_stack_build PROPERTIES FIXTURES_SETUP safe_stack LABELS hosts TIMEOUT 300)
    add_test(NAME host_safe_stack COMMAND ./safe_stack_host)
    set_tests_properties(host_safe_stack PROPERTIES FIXTURES_REQUIRED safe_stack LABELS hosts TIMEOUT 300)
endif()

add_executable(plugin_host plugin.c)
target_include_directories(plugin_host PRIVATE ${Tally_SOURCE_DIR}/include)
target_compile_definitions(plugin_host PRIVATE _GNU_SOURCE)
target_link_libraries(plugin_host PRIVATE Threads::Threads ${CMAKE_DL_LIBS})

# dlopen cannot load jemalloc.
if(TALLY_JEMALLOC)
    set(folder ${CMAKE_CURRENT_BINARY_DIR}/without-jemalloc)
    add_test(NAME host_plugin_build COMMAND ${CMAKE_CTEST_COMMAND} --build-and-test ${Tally_SOURCE_DIR} ${folder}
        --build-generator ${CMAKE_GENERATOR} --build-target tally_shared --build-noclean --build-options
        -DTALLY_JEMALLOC=OFF -DBUILD_TESTING=OFF -DCMAKE_BUILD_TYPE=Debug -DCMAKE_C_COMPILER=${CMAKE_C_COMPILER})
    set_tests_properties(host_plugin_build PROPERTIES FIXTURES_SETUP plugin LABELS hosts TIMEOUT 600)
    add_test(NAME host_plugin COMMAND plugin_host ${folder}/libtally.so)
else()
    add_test(NAME host_plugin COMMAND plugin_host $<TARGET_FILE:tally_shared>)
endif()
set_tests_properties(host_plugin PROPERTIES FIXTURES_REQUIRED plugin LABELS hosts TIMEOUT 300)
