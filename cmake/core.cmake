# lagssm::core: the memories, the CPU's kernels and the streaming engine. It cannot see torch.

# Each room compiles as one unit: parsing torch's and Eigen's headers is most of the build.
function(lagssm_room name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS csrc/lagssm/${name}/*.cpp)
  list(FILTER sources EXCLUDE REGEX "simd/primitives.cpp$") # compiled for each instruction set
  add_library(lagssm_${name} OBJECT ${sources})
  set_target_properties(lagssm_${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_include_directories(lagssm_${name} PRIVATE csrc)
  target_link_libraries(lagssm_${name} PRIVATE ${ARGN})
endfunction()

macro(lagssm_instruction_set name)
  add_library(lagssm_${name} OBJECT csrc/lagssm/cpu/simd/primitives.cpp)
  target_compile_definitions(lagssm_${name} PRIVATE LAGSSM_ISA=${name})
  target_compile_options(lagssm_${name} PRIVATE -ffp-contract=fast -fopenmp-simd ${ARGN})
  target_include_directories(lagssm_${name} PRIVATE csrc)
  list(APPEND lagssm_core_objects $<TARGET_OBJECTS:lagssm_${name}>)
endmacro()

lagssm_room(memory lagssm_eigen)
lagssm_room(cpu)
target_compile_options(lagssm_cpu PRIVATE -fopenmp-simd -ftree-vectorize) # but no OpenMP threads
set(lagssm_core_objects $<TARGET_OBJECTS:lagssm_memory> $<TARGET_OBJECTS:lagssm_cpu>)

lagssm_instruction_set(DEFAULT) # NEON on ARM; first, so that the linker prefers its inline code
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  lagssm_instruction_set(AVX2 -mavx2 -mfma -mtune=haswell)
  lagssm_instruction_set(AVX512 -mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma -mtune=skylake-avx512 -mprefer-vector-width=512)
endif()

add_library(lagssm_core STATIC ${lagssm_core_objects})
add_library(lagssm::core ALIAS lagssm_core)
target_include_directories(lagssm_core INTERFACE csrc)
target_compile_features(lagssm_core INTERFACE cxx_std_20)
target_link_libraries(lagssm_core INTERFACE lagssm_eigen)
