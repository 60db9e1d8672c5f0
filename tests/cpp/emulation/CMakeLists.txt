# The CUDA sources, built for the host. This folder's runtime.cuh shadows the real one.

set(cuda_sources "${PROJECT_SOURCE_DIR}/csrc/lagssm/cuda")
file(GLOB sequence CONFIGURE_DEPENDS "${cuda_sources}/*.cpp")
list(FILTER sequence EXCLUDE REGEX "(device|dispatch).cpp$")
file(CONFIGURE OUTPUT launch.cpp CONTENT "#include \"lagssm/cuda/launch.cu\"\n")

function(add_host_code name)
  add_library(${name} OBJECT ${ARGN})
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_compile_options(${name} PRIVATE -O0)
  target_link_libraries(${name} PUBLIC lagssm_headers)
endfunction()

add_host_code(emulated_sequence ${sequence} device.cpp)
add_host_code(emulated_tests cuda_test.cpp few_states_test.cpp self_check_test.cpp)
target_compile_definitions(emulated_tests PRIVATE LAGSSM_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
target_link_libraries(emulated_tests PUBLIC GTest::gtest_main)
add_library(emulated_fibers OBJECT fibers.cpp) # never sanitized, since it jumps between stacks
add_library(emulated_threads OBJECT threads.cpp)

function(add_kernels name)
  add_library(${name}_kernels OBJECT "${CMAKE_CURRENT_BINARY_DIR}/launch.cpp")
  target_include_directories(${name}_kernels BEFORE PRIVATE "${CMAKE_CURRENT_BINARY_DIR}/${name}_include" .)
  target_compile_options(${name}_kernels PRIVATE -fno-strict-aliasing ${ARGN})
  target_link_libraries(${name}_kernels PRIVATE lagssm_headers)
endfunction()

function(add_emulation name sanitizer optimisation filter)
  add_kernels(${name} ${optimisation} -g1 -fsanitize=${sanitizer} -fno-sanitize-recover=all)
  add_executable(${name})
  target_link_options(${name} PRIVATE -fsanitize=${sanitizer})
  target_link_libraries(${name} PRIVATE ${name}_kernels emulated_sequence emulated_tests lagssm_internal)
  if(sanitizer STREQUAL thread)
    target_link_libraries(${name} PRIVATE emulated_threads)
  else()
    target_link_libraries(${name} PRIVATE emulated_fibers)
  endif()
  add_test(NAME ${name} COMMAND ${name} --gtest_filter=${filter})
  set_tests_properties(${name} PROPERTIES TIMEOUT 900 ENVIRONMENT "TSAN_OPTIONS=halt_on_error=1;OMP_NUM_THREADS=1")
endfunction()

if(CMAKE_CROSSCOMPILING) # the other sanitizers need an address space that qemu does not give
  add_emulation(cuda_undefined undefined -O1 *)
  set_tests_properties(cuda_undefined PROPERTIES TIMEOUT 3600)
  return()
endif()
add_emulation(cuda_address address,alignment,bounds -O1 *)
add_emulation(cuda_thread thread -O1 SideBySide.*)

# The harness must be able to fail: these plant a fault in a kernel, and pass only if it is reported.
function(add_mutant name sanitizer report header correct faulty)
  set(kernel "${cuda_sources}/kernels/${header}.cuh")
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS "${kernel}")
  file(READ "${kernel}" source)
  string(REPLACE "${correct}" "${faulty}" source "${source}")
  file(GENERATE OUTPUT "${name}_include/lagssm/cuda/kernels/${header}.cuh" CONTENT "${source}")
  add_emulation(${name} ${sanitizer} -O0 SideBySide.Chunks)
  set_tests_properties(${name} PROPERTIES PASS_REGULAR_EXPRESSION "${report}")
endfunction()

add_mutant(cuda_missing_barrier thread "data race.*Tile" tiles "__syncthreads();  // the slabs" "// the slabs")
add_mutant(cuda_race_between_blocks thread "data race.*CompareTables" tables "changed[block_index()]" "changed[0]")
add_mutant(cuda_off_by_one address "heap-buffer-overflow.*chunks.cuh" chunks "lag >= 0" "lag >= -1")

# Copies of the library whose CPU tensors go through these kernels. The slower counts their traffic.
function(add_emulated_library name)
  add_kernels(${name} ${ARGN})
  add_library(lagssm_${name} SHARED)
  set_target_properties(lagssm_${name} PROPERTIES OUTPUT_NAME lagssm LIBRARY_OUTPUT_DIRECTORY ${name})
  target_link_libraries(lagssm_${name} PRIVATE ${name}_kernels emulated_operators emulated_traffic
                        emulated_sequence emulated_fibers lagssm_internal)
  target_link_options(lagssm_${name} PRIVATE "LINKER:--version-script=${PROJECT_SOURCE_DIR}/cmake/exports.map")
endfunction()

if(LAGSSM_PYTHON)
  add_host_code(emulated_operators operators.cpp)
  add_library(emulated_traffic OBJECT traffic.cpp)
  add_emulated_library(emulated -O3)
  # GCC would split a 16-byte load into scalar ones, which nvcc does not.
  add_emulated_library(counted -fsanitize=thread $<$<CXX_COMPILER_ID:GNU>:-fno-tree-sra>)
endif()
