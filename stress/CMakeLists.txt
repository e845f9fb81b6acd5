# The objects are apart from the program, so that the tests can link them to a collector that misbehaves.
file(GLOB sources CONFIGURE_DEPENDS *.c scenarios/*.c)
add_library(tally_stress_objects OBJECT ${sources})
target_include_directories(tally_stress_objects PRIVATE ${Tally_SOURCE_DIR} ${Tally_SOURCE_DIR}/include)
target_compile_definitions(tally_stress_objects PRIVATE _GNU_SOURCE)

add_executable(tally-stress $<TARGET_OBJECTS:tally_stress_objects>)
target_link_libraries(tally-stress PRIVATE Tally::static)
install(TARGETS tally-stress)
