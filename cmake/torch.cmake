# Defines lagssm::torch, for the build and for the installed package alike. It avoids
# find_package(Torch), which on a CUDA wheel wants a toolkit and a GPU even for CPU code.

set(LAGSSM_TORCH_ROOT "" CACHE PATH "The folder with torch's include/ and lib/")
if(NOT LAGSSM_TORCH_ROOT)
  find_package(Python REQUIRED COMPONENTS Interpreter)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.util as u; print(u.find_spec('torch').submodule_search_locations[0])"
    OUTPUT_VARIABLE LAGSSM_TORCH_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
endif()
set(version_header "${LAGSSM_TORCH_ROOT}/include/torch/headeronly/version.h")
if(NOT EXISTS "${version_header}")
  message(FATAL_ERROR "lagssm needs torch 2.13 or later, and found none at '${LAGSSM_TORCH_ROOT}'. "
                      "Install torch, or set LAGSSM_TORCH_ROOT.")
endif()
file(STRINGS "${version_header}" version_lines REGEX "define TORCH_VERSION_M")
string(REGEX REPLACE ".*MAJOR ([0-9]+).*MINOR ([0-9]+).*" "\\1.\\2" LAGSSM_TORCH_VERSION "${version_lines}")

if(NOT TARGET lagssm::torch)
  add_library(lagssm::torch INTERFACE IMPORTED GLOBAL)
  target_include_directories(lagssm::torch INTERFACE "${LAGSSM_TORCH_ROOT}/include"
                             "${LAGSSM_TORCH_ROOT}/include/torch/csrc/api/include")
  target_link_libraries(lagssm::torch INTERFACE "${LAGSSM_TORCH_ROOT}/lib/libtorch_cpu.so"
                        "${LAGSSM_TORCH_ROOT}/lib/libc10.so")
  target_compile_features(lagssm::torch INTERFACE cxx_std_20)
endif()
