# The options, and the flags that follow from them. Flags are set for this directory, so a parent keeps its own.

if(NOT CMAKE_SYSTEM_NAME STREQUAL "Linux" OR NOT CMAKE_SIZEOF_VOID_P EQUAL 8)
    message(FATAL_ERROR "Tally needs 64-bit Linux.")
endif()

option(TALLY_JEMALLOC "Take memory from jemalloc, not from mmap" ON)
option(TALLY_INSTALL "Install the libraries and their package files" ${PROJECT_IS_TOP_LEVEL})
option(TALLY_WERROR "Make warnings errors" OFF)
option(TALLY_FUZZ "Build the libFuzzer programs (needs clang)" OFF)
option(TALLY_VALGRIND "Add tests that run under valgrind" OFF)
set(TALLY_SANITIZE "" CACHE STRING "Sanitizers: address, undefined or thread, with commas between")

if(PROJECT_IS_TOP_LEVEL)
    option(BUILD_TESTING "Build the tests" ON)
    set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
    if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
        set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "Debug, Release, RelWithDebInfo or MinSizeRel" FORCE)
    endif()
elseif(NOT CMAKE_C_FLAGS MATCHES "(^| )-O")
    # A parent that chose no build type still gets a fast collector.
    add_compile_options($<$<CONFIG:>:-O2>)
endif()

set(CMAKE_C_STANDARD 11)
set(CMAKE_C_STANDARD_REQUIRED ON)
set(CMAKE_C_EXTENSIONS ON)

set(TALLY_WARNINGS -Wall -Wextra -Wshadow -Wconversion -Wstrict-prototypes -Wmissing-prototypes)
if(TALLY_WERROR)
    list(APPEND TALLY_WARNINGS -Werror)
endif()
add_compile_options("$<$<COMPILE_LANGUAGE:C>:${TALLY_WARNINGS}>")

if(TALLY_FUZZ)
    if(NOT CMAKE_C_COMPILER_ID MATCHES Clang)
        message(FATAL_ERROR "TALLY_FUZZ needs clang: configure a new folder with -DCMAKE_C_COMPILER=clang.")
    endif()
    if(NOT TALLY_SANITIZE)
        set(TALLY_SANITIZE address,undefined)
    endif()
    add_compile_options(-fsanitize=fuzzer-no-link)
endif()

if(TALLY_SANITIZE)
    if(NOT TALLY_SANITIZE MATCHES "^(address|undefined|thread)(,(address|undefined|thread))*$"
       OR TALLY_SANITIZE MATCHES "address.*thread|thread.*address")
        message(FATAL_ERROR "TALLY_SANITIZE is '${TALLY_SANITIZE}'. It takes address or thread, or undefined, "
                            "or a pair such as address,undefined.")
    endif()
    set(TALLY_JEMALLOC OFF) # The sanitizers cannot follow jemalloc's memory or its locks.
    add_compile_options(-fsanitize=${TALLY_SANITIZE} -fno-sanitize-recover=all -fno-omit-frame-pointer)
    add_link_options(-fsanitize=${TALLY_SANITIZE})
endif()

if(TALLY_VALGRIND)
    set(TALLY_JEMALLOC OFF)
    add_compile_options(-gdwarf-4) # valgrind 3.19 cannot read clang's DWARF 5.
endif()
