find_package(PkgConfig REQUIRED)
pkg_check_modules(CHECK IMPORTED_TARGET check)
if(NOT CHECK_FOUND)
    message(FATAL_ERROR "The tests need Check. On Debian, install check, or configure with -DBUILD_TESTING=OFF.")
endif()

# The same sources, with yield points, fault injection, and switches that remove rules of the protocols.
tally_add_objects(tally_testing_objects)
target_compile_definitions(tally_testing_objects PRIVATE TALLY_TESTING=1)
tally_add_library(tally_testing STATIC tally_testing_objects)
target_compile_definitions(tally_testing INTERFACE TALLY_TESTING=1)
target_link_libraries(tally_testing INTERFACE tally_internal)

file(GLOB support_sources CONFIGURE_DEPENDS support/*.c)
add_library(tally_test_support OBJECT ${support_sources})
target_link_libraries(tally_test_support PUBLIC tally_testing PkgConfig::CHECK ${CMAKE_DL_LIBS})
target_compile_definitions(tally_test_support PUBLIC TALLY_SOURCE_DIR="${Tally_SOURCE_DIR}"
    PRIVATE SUITE_SANITIZE="${TALLY_SANITIZE}")

add_custom_target(valgrind_programs)

# Runs a program under memcheck, in builds that ask for it.
function(tally_add_valgrind_test name target)
    if(TALLY_VALGRIND)
        find_program(TALLY_VALGRIND_PROGRAM valgrind REQUIRED)
        add_dependencies(valgrind_programs ${target})
        add_test(NAME valgrind_${name} COMMAND ${TALLY_VALGRIND_PROGRAM} --quiet --error-exitcode=1 --fair-sched=yes
            --leak-check=full --show-leak-kinds=definite --errors-for-leak-kinds=definite
            --suppressions=${Tally_SOURCE_DIR}/cmake/valgrind.supp $<TARGET_FILE:${target}> ${ARGN})
        set_tests_properties(valgrind_${name} PROPERTIES LABELS valgrind TIMEOUT 1800 SKIP_RETURN_CODE 77)
    endif()
endfunction()

file(GLOB test_sources CONFIGURE_DEPENDS *_test.c)
foreach(source ${test_sources})
    cmake_path(GET source STEM name)
    add_executable(${name} ${source})
    target_link_libraries(${name} PRIVATE tally_test_support)
    add_test(NAME ${name} COMMAND ${name})
    set_tests_properties(${name} PROPERTIES LABELS unit TIMEOUT 900 SKIP_RETURN_CODE 77)
    file(READ ${source} text)
    if(text MATCHES "stepping[.]h" AND NOT text MATCHES "embedder[.]h|pthread|tally_heap_create")
        set_property(TEST ${name} APPEND PROPERTY LABELS one_thread)
    endif()
    tally_add_valgrind_test(${name} ${name})
endforeach()
tally_add_valgrind_test(stress tally-stress --threads 2 --seconds 0.1)
if(TALLY_VALGRIND) # It takes the longest, so it must start first.
    set_tests_properties(valgrind_weak_rules_test PROPERTIES COST 1000)
endif()

# The tests in stress/ start their programs from scripts, which would bypass the emulator.
if(CMAKE_CROSSCOMPILING)
    foreach(barrier dijkstra steele)
        add_test(NAME emulated_${barrier} COMMAND tally-stress --threads 4 --seconds 1)
        set_tests_properties(emulated_${barrier} PROPERTIES
            LABELS emulated ENVIRONMENT TALLY_BARRIER=${barrier} TIMEOUT 900)
    endforeach()
endif()

tally_add_folders(*)
