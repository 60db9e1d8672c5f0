# Compiles csrc/lagssm/cpu/simd/primitives.cpp for each instruction set, as the object libraries
# <prefix>_DEFAULT and so on. It appends their objects to the list named `objects`, and passes any
# more arguments to the compiler.
function(lagssm_instruction_sets prefix objects)
  get_filename_component(csrc "${CMAKE_CURRENT_FUNCTION_LIST_DIR}/../csrc" ABSOLUTE)
  set(names DEFAULT) # NEON on ARM; first, so that the linker prefers its inline code
  if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
    list(APPEND names AVX2 AVX512)
  endif()
  set(AVX2_options -mavx2 -mfma -mtune=haswell)
  set(AVX512_options -mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma -mprefer-vector-width=512)
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    list(APPEND AVX512_options -mtune=skylake-avx512)
  elseif("AVX512" IN_LIST names) # zig turns off whatever is not named, even vectors of 512 bits
    include(CheckCXXCompilerFlag)
    check_cxx_compiler_flag(-mevex512 LAGSSM_HAS_EVEX512)
    list(APPEND AVX512_options $<$<BOOL:${LAGSSM_HAS_EVEX512}>:-mevex512>)
  endif()
  foreach(name ${names})
    add_library(${prefix}_${name} OBJECT "${csrc}/lagssm/cpu/simd/primitives.cpp")
    target_compile_definitions(${prefix}_${name} PRIVATE LAGSSM_ISA=${name})
    target_compile_options(${prefix}_${name} PRIVATE -ffp-contract=fast -fopenmp-simd ${${name}_options} ${ARGN})
    target_include_directories(${prefix}_${name} PRIVATE "${csrc}")
    list(APPEND ${objects} $<TARGET_OBJECTS:${prefix}_${name}>)
  endforeach()
  set(${objects} ${${objects}} PARENT_SCOPE)
endfunction()
