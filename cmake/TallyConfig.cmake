# Gives Tally::tally, the shared library, and Tally::static.
include(CMakeFindDependencyMacro)
find_dependency(Threads)
include(${CMAKE_CURRENT_LIST_DIR}/TallyTargets.cmake)
