cmake_minimum_required(VERSION 3.21)

# tally.h is the one place that states the version.
file(STRINGS include/tally.h version REGEX "^#define TALLY_VERSION_(MAJOR|MINOR|PATCH) ")
list(TRANSFORM version REPLACE "^.* " "")
list(JOIN version . version)
project(Tally VERSION ${version} LANGUAGES C
    DESCRIPTION "A concurrent reference-counting garbage collector for multithreaded VMs")

include(GNUInstallDirs)
include(cmake/Options.cmake)
include(cmake/Library.cmake)

tally_add_objects(tally_objects)
tally_add_library(tally_static STATIC tally_objects)
tally_add_library(tally_shared SHARED tally_objects)
set_target_properties(tally_static PROPERTIES OUTPUT_NAME tally EXPORT_NAME static)
set_target_properties(tally_shared PROPERTIES OUTPUT_NAME tally EXPORT_NAME tally
    VERSION ${Tally_VERSION} SOVERSION ${Tally_VERSION_MAJOR} LINK_DEPENDS ${Tally_SOURCE_DIR}/cmake/exports.map)
target_link_options(tally_shared PRIVATE LINKER:--version-script=${Tally_SOURCE_DIR}/cmake/exports.map)
add_library(Tally::static ALIAS tally_static)
add_library(Tally::tally ALIAS tally_shared)

# Adds each folder that matches one of the patterns and has a CMakeLists.txt.
function(tally_add_folders)
    foreach(pattern ${ARGN})
        file(GLOB found CONFIGURE_DEPENDS ${pattern}/CMakeLists.txt)
        foreach(list_file ${found})
            cmake_path(GET list_file PARENT_PATH folder)
            add_subdirectory(${folder})
        endforeach()
    endforeach()
endfunction()

if(PROJECT_IS_TOP_LEVEL)
    if(BUILD_TESTING)
        enable_testing()
    endif()
    set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${Tally_BINARY_DIR}/bin)
    tally_add_folders(stress stress/bench vm)
    unset(CMAKE_RUNTIME_OUTPUT_DIRECTORY)
    if(BUILD_TESTING)
        add_subdirectory(tests)
    endif()
endif()
if(TALLY_INSTALL)
    include(cmake/Install.cmake)
endif()
