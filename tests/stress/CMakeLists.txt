function(tally_add_stress_test name)
    add_test(NAME stress_${name} COMMAND ${ARGN})
    set_tests_properties(stress_${name} PROPERTIES LABELS stress TIMEOUT 600)
endfunction()

# A short run of every scenario, under the variables that follow the number of threads.
function(tally_add_stress_run name threads)
    tally_add_stress_test(${name} ${CMAKE_COMMAND} -E env ${ARGN}
        $<TARGET_FILE:tally-stress> --threads ${threads} --seconds 0.1)
endfunction()

# Both policies run with the nursery on and off, and each switch is off somewhere. Each run draws a new seed.
set(steele TALLY_BARRIER=steele)
set(shared TALLY_NURSERY=0)
set(only_trials TALLY_MARKING=off TALLY_REGIONS=off TALLY_IMMORTAL=off)
set(only_marking TALLY_TRIALS=off TALLY_COLORS=off TALLY_ACYCLIC=off TALLY_HUGE_PAGES=off)
tally_add_stress_run(defaults 4)
tally_add_stress_run(trials_steele 3 ${only_trials} ${steele} ${shared} TALLY_HELPING=off)
tally_add_stress_run(marking_steele 4 ${only_marking} ${steele} TALLY_CONSERVATIVE=on)
if(NOT TALLY_SANITIZE) # A sanitizer makes each run several times as long.
    tally_add_stress_run(steele_shared 2 ${steele} ${shared})
    tally_add_stress_run(verify_shared 1 TALLY_VERIFY=on ${shared} TALLY_HELPING=off)
    tally_add_stress_run(verify_steele 3 TALLY_VERIFY=on ${steele})
    tally_add_stress_run(trials_dijkstra 16 ${only_trials} TALLY_COLORS=off)
    tally_add_stress_run(marking_dijkstra 2 ${only_marking} ${shared})
    tally_add_stress_run(regions_alone 2 TALLY_TRIALS=off TALLY_MARKING=off TALLY_REGION_CAP=none)
endif()

tally_add_stress_test(command_line ${CMAKE_CURRENT_SOURCE_DIR}/command-line $<TARGET_FILE:tally-stress>)

# The same harness, over a library that sabotage.c makes misbehave.
add_executable(sabotaged_stress sabotage.c $<TARGET_OBJECTS:tally_stress_objects>)
target_link_libraries(sabotaged_stress PRIVATE Tally::static)
foreach(call handle_create collect weak_get finalizer_add)
    target_link_options(sabotaged_stress PRIVATE LINKER:--wrap=tally_${call})
endforeach()
tally_add_stress_test(oracle ${CMAKE_CURRENT_SOURCE_DIR}/oracle $<TARGET_FILE:sabotaged_stress>)
if(NOT TALLY_SANITIZE)
    tally_add_stress_test(scripts ${CMAKE_CURRENT_SOURCE_DIR}/scripts $<TARGET_FILE:tally-stress>
        $<TARGET_FILE:sabotaged_stress>)
endif()
