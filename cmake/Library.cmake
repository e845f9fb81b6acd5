# Finds the dependencies, and defines how the library's sources are compiled and linked.

find_package(Threads REQUIRED)

# Adds a library to TALLY_LINK_PATHS (for this build) and TALLY_LINK_NAMES (for the installed package).
macro(tally_require name header package)
    find_path(TALLY_${name}_INCLUDE ${header})
    find_library(TALLY_${name}_LIBRARY ${name})
    mark_as_advanced(TALLY_${name}_INCLUDE TALLY_${name}_LIBRARY)
    if(NOT TALLY_${name}_INCLUDE OR NOT TALLY_${name}_LIBRARY)
        message(FATAL_ERROR "Tally needs lib${name} and ${header}. On Debian, install ${package}.")
    endif()
    list(APPEND TALLY_DEPENDENCY_INCLUDES ${TALLY_${name}_INCLUDE})
    list(APPEND TALLY_LINK_PATHS ${TALLY_${name}_LIBRARY})
    list(APPEND TALLY_LINK_NAMES ${name})
endmacro()

set(TALLY_DEPENDENCY_INCLUDES "")
set(TALLY_LINK_PATHS "")
set(TALLY_LINK_NAMES "")
tally_require(urcu-cds urcu/wfcqueue.h liburcu-dev)
tally_require(urcu-bp urcu/urcu-bp.h liburcu-dev)
tally_require(urcu-common urcu/wfcqueue.h liburcu-dev)
tally_require(hwloc hwloc.h libhwloc-dev)
if(TALLY_JEMALLOC)
    # jemalloc exports malloc too, and the first library to define it wins. So libc goes first. g++ moves a plain
    # -lc to the end, and some readers of pkg-config files move whatever else to the start.
    list(APPEND TALLY_LINK_PATHS -Wl,-lc c)
    list(APPEND TALLY_LINK_NAMES -Wl,-lc c)
    tally_require(jemalloc jemalloc/jemalloc.h "libjemalloc-dev, or configure with -DTALLY_JEMALLOC=OFF")
    # Its operator delete would then hand what its operator new made to libc's free. So libstdc++, which such a
    # jemalloc loads anyway, goes first too, even in a C program: that may load C++ code.
    include(CheckLibraryExists)
    check_library_exists(${TALLY_jemalloc_LIBRARY} _Znwm "" TALLY_JEMALLOC_HAS_NEW)
    if(TALLY_JEMALLOC_HAS_NEW)
        foreach(libraries TALLY_LINK_PATHS TALLY_LINK_NAMES)
            list(INSERT ${libraries} -1 -Wl,--push-state,--no-as-needed,-l:libstdc++.so.6,--pop-state)
        endforeach()
    endif()
endif()

file(GLOB_RECURSE TALLY_SOURCES CONFIGURE_DEPENDS runtime/*.c barriers/*.c threads/*.c collector/*.c)

# What code needs in order to include the library's own headers.
add_library(tally_internal INTERFACE)
target_include_directories(tally_internal INTERFACE ${Tally_SOURCE_DIR}/include ${Tally_SOURCE_DIR})
target_include_directories(tally_internal SYSTEM INTERFACE ${TALLY_DEPENDENCY_INCLUDES})
target_compile_definitions(tally_internal INTERFACE _GNU_SOURCE TALLY_JEMALLOC=$<BOOL:${TALLY_JEMALLOC}>)

# Whether the variables with this suffix, such as _RELEASE or none, ask for link-time optimisation.
function(tally_asks_for_lto result suffix)
    if(CMAKE_INTERPROCEDURAL_OPTIMIZATION${suffix} OR "${CMAKE_C_FLAGS${suffix}}" MATCHES "-flto")
        set(${result} ON PARENT_SCOPE)
    else()
        set(${result} OFF PARENT_SCOPE)
    endif()
endfunction()

# Skylake and its successors to Comet Lake decode a jump anew each time if it touches a 32-byte boundary. Keeping
# jumps off those saves them up to 8% of a program's time. gcc's link-time optimiser drops all assembler
# options, with a warning, if only some objects have one.
function(tally_find_jump_flag result)
    set(${result} "" PARENT_SCOPE)
    tally_asks_for_lto(lto "")
    get_directory_property(options COMPILE_OPTIONS)
    if(NOT CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|amd64)$" OR lto
       OR "${CMAKE_C_COMPILER_ARG1} ${options}" MATCHES "-flto")
        return()
    endif()
    set(flag -mbranches-within-32B-boundaries)
    if(CMAKE_C_COMPILER_ID STREQUAL "GNU")
        set(flag -Wa,${flag})
    endif()
    check_c_compiler_flag(${flag} TALLY_CAN_ALIGN_JUMPS)
    foreach(config IN LISTS CMAKE_CONFIGURATION_TYPES CMAKE_BUILD_TYPE)
        string(TOUPPER "_${config}" suffix)
        tally_asks_for_lto(lto ${suffix})
        if(lto)
            set(flag "$<$<NOT:$<CONFIG:${config}>>:${flag}>")
        endif()
    endforeach()
    if(TALLY_CAN_ALIGN_JUMPS)
        set(${result} ${flag} PARENT_SCOPE)
    endif()
endfunction()

include(CheckCCompilerFlag)
tally_find_jump_flag(TALLY_JUMP_FLAG)

function(tally_add_objects name)
    add_library(${name} OBJECT ${TALLY_SOURCES})
    target_link_libraries(${name} PRIVATE tally_internal Threads::Threads)
    # A callback may throw. Link-time optimisation would take it that C code cannot, and drop the catch.
    target_compile_options(${name} PRIVATE -fno-semantic-interposition -fexceptions ${TALLY_JUMP_FLAG})
    set_target_properties(${name} PROPERTIES POSITION_INDEPENDENT_CODE ON C_VISIBILITY_PRESET hidden)
endfunction()

function(tally_add_library name kind objects)
    add_library(${name} ${kind} $<TARGET_OBJECTS:${objects}>)
    target_include_directories(${name} PUBLIC
        $<BUILD_INTERFACE:${Tally_SOURCE_DIR}/include> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
    target_link_libraries(${name} PUBLIC Threads::Threads)
    foreach(path short IN ZIP_LISTS TALLY_LINK_PATHS TALLY_LINK_NAMES)
        string(REPLACE "," "$<COMMA>" short ${short})
        target_link_libraries(${name} PRIVATE $<BUILD_INTERFACE:${path}>$<INSTALL_INTERFACE:${short}>)
    endforeach()
    if(TALLY_SANITIZE)
        target_link_options(${name} INTERFACE -fsanitize=${TALLY_SANITIZE})
    endif()
endfunction()
