# Reads snapshots with the parser of Chrome DevTools, which npm installs into the build folder.
if(CMAKE_CROSSCOMPILING)
    return()
endif()

foreach(file package.json package-lock.json read.js)
    configure_file(${file} ${file} COPYONLY)
endforeach()
add_executable(write_snapshots write_snapshots.c)
target_link_libraries(write_snapshots PRIVATE tally_static)

add_test(NAME snapshot_install_reader COMMAND npm ci --ignore-scripts --no-audit --no-fund --prefer-offline)
add_test(NAME snapshot_write COMMAND write_snapshots)
add_test(NAME snapshot_read COMMAND node read.js)
set_tests_properties(snapshot_install_reader snapshot_write PROPERTIES FIXTURES_SETUP snapshots)
set_tests_properties(snapshot_read PROPERTIES FIXTURES_REQUIRED snapshots)
set_tests_properties(snapshot_install_reader snapshot_write snapshot_read PROPERTIES LABELS snapshot TIMEOUT 300)
