# Copies FOLDER's compile commands to FOLDER/once, without those of the plain library. The testing library has
# the same sources and more of their code, and clang-tidy would otherwise read each of them twice.
file(READ ${FOLDER}/compile_commands.json commands)
string(REGEX REPLACE "{[^{}]*CMakeFiles/tally_objects\\.dir[^{}]*},?" "" commands "${commands}")
file(WRITE ${FOLDER}/once/compile_commands.json "${commands}")
