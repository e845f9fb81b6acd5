# Uses Tally from outside the checkout, in each way that it is shipped.
if(TALLY_SANITIZE OR CMAKE_CROSSCOMPILING OR NOT TALLY_INSTALL)
    return()
endif()

set(checks find_package pkg_config fetch_content jump_flag deb exports header constructor exceptions abi includes)
foreach(check ${checks})
    add_test(NAME package_${check}
        COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/check ${check} ${Tally_BINARY_DIR} ${CMAKE_INSTALL_LIBDIR})
    set_tests_properties(package_${check} PROPERTIES LABELS package TIMEOUT 600)
endforeach()
# Each of these writes the build folder's install manifest.
set_tests_properties(package_find_package package_pkg_config package_deb package_constructor
    PROPERTIES RESOURCE_LOCK install)
