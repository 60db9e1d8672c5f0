# lagssm::core: the memories, the CPU's kernels and the streaming engine. It cannot see torch.

# Each room compiles as one unit: parsing torch's and Eigen's headers is most of the build.
function(lagssm_room name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS csrc/lagssm/${name}/*.cpp)
  list(FILTER sources EXCLUDE REGEX "simd/primitives.cpp$") # compiled for each instruction set
  list(FILTER sources EXCLUDE REGEX "c_interface.cpp$") # only in runtime/'s libraries
  add_library(lagssm_${name} OBJECT ${sources})
  set_target_properties(lagssm_${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_include_directories(lagssm_${name} PRIVATE csrc)
  target_link_libraries(lagssm_${name} PRIVATE ${ARGN})
endfunction()

lagssm_room(memory lagssm_eigen)
lagssm_room(cpu)
lagssm_room(runtime)
target_compile_options(lagssm_cpu PRIVATE -fopenmp-simd -ftree-vectorize) # but no OpenMP threads
set(lagssm_core_objects $<TARGET_OBJECTS:lagssm_memory> $<TARGET_OBJECTS:lagssm_cpu> $<TARGET_OBJECTS:lagssm_runtime>)
include(cmake/instruction_sets.cmake)
lagssm_instruction_sets(lagssm lagssm_core_objects)

add_library(lagssm_core STATIC ${lagssm_core_objects})
add_library(lagssm::core ALIAS lagssm_core)
target_include_directories(lagssm_core INTERFACE csrc)
target_compile_features(lagssm_core INTERFACE cxx_std_20)
target_link_libraries(lagssm_core INTERFACE lagssm_eigen)
