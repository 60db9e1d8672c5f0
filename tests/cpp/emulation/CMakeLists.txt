# The CUDA sources, built for the host. This folder's runtime.cuh shadows the real one.

set(cuda_sources "${PROJECT_SOURCE_DIR}/csrc/lagssm/cuda")
file(GLOB sequence CONFIGURE_DEPENDS "${cuda_sources}/*.cpp")
list(FILTER sequence EXCLUDE REGEX "dispatch.cpp$")
add_library(emulated_sequence OBJECT cuda_test.cpp ${sequence})
set_target_properties(emulated_sequence PROPERTIES UNITY_BUILD ON)
target_compile_options(emulated_sequence PRIVATE -O0)
target_link_libraries(emulated_sequence PUBLIC lagssm_headers GTest::gtest_main)
file(CONFIGURE OUTPUT launch.cpp CONTENT "#include \"lagssm/cuda/launch.cu\"\n")

function(add_emulation name sanitizer)
  add_executable(${name} "${CMAKE_CURRENT_BINARY_DIR}/launch.cpp")
  target_include_directories(${name} BEFORE PRIVATE "${CMAKE_CURRENT_BINARY_DIR}/${name}_include" .)
  target_compile_options(${name} PRIVATE -O1 -g1 -fsanitize=${sanitizer} -fno-sanitize-recover=all)
  target_link_options(${name} PRIVATE -fsanitize=${sanitizer})
  target_link_libraries(${name} PRIVATE emulated_sequence lagssm_internal)
  add_test(NAME ${name} COMMAND ${name} ${ARGN})
  set_tests_properties(${name} PROPERTIES TIMEOUT 600 ENVIRONMENT
                       "TSAN_OPTIONS=halt_on_error=1;OMP_NUM_THREADS=1")
endfunction()

if(CMAKE_CROSSCOMPILING) # the other sanitizers need an address space that qemu does not give
  add_emulation(cuda_undefined undefined)
  set_tests_properties(cuda_undefined PROPERTIES TIMEOUT 3600) # the largest state, in soft floats
  return()
endif()
add_emulation(cuda_address address,undefined)
add_emulation(cuda_thread thread)

# The harness must be able to fail: these plant a fault in a kernel, and pass only if it is reported.
function(add_mutant name sanitizer report correct faulty)
  set(kernel "${cuda_sources}/kernels/causal_product.cuh")
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS "${kernel}")
  file(READ "${kernel}" source)
  string(REPLACE "${correct}" "${faulty}" source "${source}")
  file(GENERATE OUTPUT "${name}_include/lagssm/cuda/kernels/causal_product.cuh" CONTENT "${source}")
  add_emulation(${name} ${sanitizer} --gtest_filter=*OddSizes)
  set_tests_properties(${name} PROPERTIES PASS_REGULAR_EXPRESSION "${report}.*causal_product_kernel")
endfunction()

add_mutant(cuda_missing_barrier thread "data race" "__syncthreads();  // the inputs" "// the inputs")
add_mutant(cuda_off_by_one address "heap-buffer-overflow" "i <= own;" "i <= own + 1;")
