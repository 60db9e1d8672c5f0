# Also a project of its own:
#   cmake -S examples/cpp -B build/examples -DCMAKE_PREFIX_PATH=<cmake_prefix from python -m lagssm_torch>
cmake_minimum_required(VERSION 3.24)
project(lagssm_examples CXX)
if(NOT TARGET lagssm::lagssm)
  find_package(lagssm REQUIRED)
endif()

foreach(program train serve run_package)
  add_executable(${program} ${program}.cpp)
  target_link_libraries(${program} PRIVATE lagssm::lagssm)
  target_compile_options(${program} PRIVATE -O0) # quick to build; the work is in the libraries
endforeach()

set(wav "${CMAKE_CURRENT_SOURCE_DIR}/../../runtime/run") # lagssm-run's code for WAV files
if(EXISTS "${wav}")
  add_executable(effect effect.cpp "${wav}/wav.cpp" "${wav}/filter.cpp")
  target_include_directories(effect PRIVATE "${wav}")
  target_link_libraries(effect PRIVATE lagssm::lagssm)
  target_compile_options(effect PRIVATE -O2) # it times loops of its own
else()
  message(WARNING "The effect example is left out: it needs lagssm's runtime/ beside examples/")
endif()
