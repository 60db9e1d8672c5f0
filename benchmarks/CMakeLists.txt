# A baseline that is never shipped, so it may use all that this processor has.
add_library(bilinear MODULE bilinear.cpp)
target_compile_options(bilinear PRIVATE -O3 -march=native)
set_target_properties(bilinear PROPERTIES CXX_VISIBILITY_PRESET default) # for ctypes

add_executable(latency latency.cpp)
target_link_libraries(latency PRIVATE lagssm::lagssm)

if(TARGET lagssm::runtime) # with LAGSSM_TESTS
  add_executable(sample_time sample_time.cpp)
  target_compile_options(sample_time PRIVATE -O3 -march=native -Wno-maybe-uninitialized -Wno-uninitialized) # for the LSTM
  target_link_libraries(sample_time PRIVATE lagssm::runtime lagssm_eigen)
endif()
