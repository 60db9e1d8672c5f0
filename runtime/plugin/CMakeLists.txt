find_path(LV2_INCLUDE_DIR lv2/core/lv2.h REQUIRED)
find_package(Threads REQUIRED)
set(LAGSSM_PLUGIN_FOLDER "${CMAKE_CURRENT_BINARY_DIR}" CACHE PATH "Where lagssm.lv2 is made")
set(bundle "${LAGSSM_PLUGIN_FOLDER}/lagssm.lv2")

add_library(lagssm_plugin MODULE plugin.cpp)
set_target_properties(lagssm_plugin PROPERTIES PREFIX "" OUTPUT_NAME lagssm LIBRARY_OUTPUT_DIRECTORY "${bundle}")
target_include_directories(lagssm_plugin SYSTEM PRIVATE "${LV2_INCLUDE_DIR}")
target_compile_options(lagssm_plugin PRIVATE -O2)
target_link_libraries(lagssm_plugin PRIVATE lagssm::runtime Threads::Threads)
if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
  target_link_options(lagssm_plugin PRIVATE "LINKER:--gc-sections" "LINKER:--exclude-libs,ALL")
endif()

foreach(knob RANGE 1 8)
  math(EXPR index "5 + ${knob}")
  string(APPEND knob_ports ", [
    a lv2:InputPort, lv2:ControlPort ; lv2:index ${index} ; lv2:symbol \"knob${knob}\" ; lv2:name \"Knob ${knob}\" ;
    lv2:minimum 0.0 ; lv2:maximum 1.0 ; lv2:default 0.5
  ]")
endforeach()
configure_file(manifest.ttl "${bundle}/manifest.ttl" @ONLY)
configure_file(lagssm.ttl "${bundle}/lagssm.ttl" @ONLY)
