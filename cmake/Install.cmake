# The installed libraries, the CMake package, the pkg-config files, and the .deb.

include(CMakePackageConfigHelpers)
set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/Tally)

install(TARGETS tally_shared tally_static EXPORT TallyTargets)
install(DIRECTORY include/ TYPE INCLUDE FILES_MATCHING PATTERN *.h)
install(FILES LICENSE DESTINATION ${CMAKE_INSTALL_DATAROOTDIR}/doc/tally RENAME copyright)

install(EXPORT TallyTargets NAMESPACE Tally:: DESTINATION ${package_folder})
write_basic_package_version_file(TallyConfigVersion.cmake COMPATIBILITY SameMajorVersion)
install(FILES cmake/TallyConfig.cmake ${Tally_BINARY_DIR}/TallyConfigVersion.cmake DESTINATION ${package_folder})

# The paths are relative to the .pc file, so that `cmake --install --prefix` and a moved tree both work.
set(pc_folder ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig)
cmake_path(RELATIVE_PATH CMAKE_INSTALL_PREFIX BASE_DIRECTORY ${pc_folder} OUTPUT_VARIABLE pc_prefix)
cmake_path(RELATIVE_PATH CMAKE_INSTALL_FULL_LIBDIR BASE_DIRECTORY ${CMAKE_INSTALL_PREFIX} OUTPUT_VARIABLE pc_lib)
cmake_path(RELATIVE_PATH CMAKE_INSTALL_FULL_INCLUDEDIR BASE_DIRECTORY ${CMAKE_INSTALL_PREFIX}
    OUTPUT_VARIABLE pc_include)
string(REGEX REPLACE "/$" "" pc_prefix ${pc_prefix})
list(TRANSFORM TALLY_LINK_NAMES PREPEND -l REGEX "^[^-]" OUTPUT_VARIABLE pc_dependencies)
# pkg-config would drop a host's own -ljemalloc for a later one, and so its malloc.
get_filename_component(jemalloc_file "${TALLY_jemalloc_LIBRARY}" NAME)
list(TRANSFORM pc_dependencies REPLACE "^-ljemalloc$" "-l:${jemalloc_file}")
list(JOIN pc_dependencies " " pc_dependencies)

function(tally_install_pc pc_name pc_libs pc_private)
    configure_file(cmake/tally.pc.in ${pc_name}.pc @ONLY)
    install(FILES ${Tally_BINARY_DIR}/${pc_name}.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
endfunction()
tally_install_pc(tally "-ltally -pthread" "${pc_dependencies}")
tally_install_pc(tally-static "-l:libtally.a -pthread ${pc_dependencies}" "")

if(PROJECT_IS_TOP_LEVEL)
    set(CPACK_GENERATOR DEB)
    set(CPACK_PACKAGE_NAME tally)
    set(CPACK_PACKAGE_CONTACT "The Tally authors")
    set(CPACK_PACKAGE_DESCRIPTION "The shared and static libraries, the headers, and the programs.")
    set(CPACK_RESOURCE_FILE_LICENSE ${Tally_SOURCE_DIR}/LICENSE)
    set(CPACK_STRIP_FILES ON)
    set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
    set(CPACK_DEBIAN_PACKAGE_SECTION libdevel)
    set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
    set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS ON)
    set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS_POLICY ">=")
    set(CPACK_DEBIAN_PACKAGE_RECOMMENDS "liburcu-dev, libhwloc-dev") # For links to the static library.
    if(TALLY_JEMALLOC)
        string(APPEND CPACK_DEBIAN_PACKAGE_RECOMMENDS ", libjemalloc-dev")
    endif()
    include(CPack)
endif()
