# Sets LAGSSM_WITH_CUDA: on when torch has CUDA, nvcc is present and a GPU is visible, unless
# LAGSSM_CUDA (a CMake or environment variable) is 1 or 0.

if(NOT DEFINED LAGSSM_CUDA)
  set(LAGSSM_CUDA "$ENV{LAGSSM_CUDA}")
endif()
if(NOT LAGSSM_CUDA MATCHES "^(0|1|)$")
  message(FATAL_ERROR "LAGSSM_CUDA must be 1, 0 or unset, got '${LAGSSM_CUDA}'")
endif()

find_program(LAGSSM_NVCC nvcc HINTS "$ENV{CUDA_HOME}/bin" PATHS /usr/local/cuda/bin)
set(obstacle "")
if(LAGSSM_CUDA STREQUAL "0")
  set(obstacle "LAGSSM_CUDA=0")
elseif(NOT EXISTS "${LAGSSM_TORCH_ROOT}/lib/libc10_cuda.so")
  set(obstacle "the torch at ${LAGSSM_TORCH_ROOT} has no CUDA")
elseif(NOT LAGSSM_NVCC)
  set(obstacle "nvcc is not on PATH")
elseif(NOT LAGSSM_CUDA)
  execute_process(COMMAND nvidia-smi --list-gpus OUTPUT_VARIABLE gpus ERROR_QUIET)
  if(NOT gpus MATCHES "GPU 0")
    set(obstacle "no GPU is visible")
  endif()
endif()

if(obstacle AND LAGSSM_CUDA)
  message(FATAL_ERROR "LAGSSM_CUDA=1, but ${obstacle}")
elseif(obstacle)
  message(STATUS "lagssm: no CUDA kernels, because ${obstacle}")
  set(LAGSSM_WITH_CUDA OFF)
else()
  set(LAGSSM_WITH_CUDA ON)
  set(CMAKE_CUDA_COMPILER "${LAGSSM_NVCC}")
  if(NOT CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
    set(CMAKE_CUDA_ARCHITECTURES 80-real 90-real 120) # the last as PTX too
  endif()
  set(CMAKE_CUDA_STANDARD 20)
  enable_language(CUDA)
endif()

option(LAGSSM_FORBID_SPILLS "Fail if a CUDA kernel spills registers" OFF)

function(lagssm_add_cuda_kernels)
  target_sources(lagssm PRIVATE csrc/lagssm/cuda/launch.cu)
  if(LAGSSM_FORBID_SPILLS)
    set_source_files_properties(csrc/lagssm/cuda/launch.cu PROPERTIES COMPILE_OPTIONS
                                "-Xptxas=--warn-on-spills,--warning-as-error")
  endif()
  target_include_directories(lagssm_cuda SYSTEM PRIVATE ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
  # libtorch_cuda holds the CUDA kernels of the ATen calls, and nothing else refers to it.
  target_link_libraries(lagssm PRIVATE "${LAGSSM_TORCH_ROOT}/lib/libc10_cuda.so"
    "-Wl,--push-state,--no-as-needed,${LAGSSM_TORCH_ROOT}/lib/libtorch_cuda.so,--pop-state")
  # Share torch's CUDA runtime, and with it the current device.
  set_target_properties(lagssm PROPERTIES CUDA_RUNTIME_LIBRARY Shared)
endfunction()
