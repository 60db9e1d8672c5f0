# Defines lagssm::torch, for the build and for the installed package alike. It avoids
# find_package(Torch), which on a CUDA wheel wants a toolkit and a GPU even for CPU code.

set(LAGSSM_OLDEST_TORCH 2.9)
set(LAGSSM_TORCH_ROOT "" CACHE PATH "The folder with torch's include/ and lib/")
if(NOT LAGSSM_TORCH_ROOT)
  find_package(Python REQUIRED COMPONENTS Interpreter)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.util as u; print(u.find_spec('torch').submodule_search_locations[0])"
    OUTPUT_VARIABLE LAGSSM_TORCH_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
endif()
find_file(lagssm_version_header version.h NO_CACHE NO_DEFAULT_PATH NO_CMAKE_FIND_ROOT_PATH
          PATHS "${LAGSSM_TORCH_ROOT}/include/torch/headeronly" # from 2.10
                "${LAGSSM_TORCH_ROOT}/include/torch/csrc/api/include/torch")
if(NOT lagssm_version_header)
  message(FATAL_ERROR "lagssm needs torch ${LAGSSM_OLDEST_TORCH} or later, and found none at "
                      "'${LAGSSM_TORCH_ROOT}'. Install torch, or set LAGSSM_TORCH_ROOT.")
endif()
file(STRINGS "${lagssm_version_header}" version_lines REGEX "define TORCH_VERSION_M")
string(REGEX REPLACE ".*MAJOR ([0-9]+).*MINOR ([0-9]+).*" "\\1.\\2" LAGSSM_TORCH_VERSION "${version_lines}")
if(LAGSSM_TORCH_VERSION VERSION_LESS LAGSSM_OLDEST_TORCH)
  message(FATAL_ERROR "lagssm needs torch ${LAGSSM_OLDEST_TORCH} or later, but found "
                      "${LAGSSM_TORCH_VERSION} at '${LAGSSM_TORCH_ROOT}'.")
endif()

if(NOT TARGET lagssm::torch)
  add_library(lagssm::torch INTERFACE IMPORTED GLOBAL)
  target_include_directories(lagssm::torch INTERFACE "${LAGSSM_TORCH_ROOT}/include"
                             "${LAGSSM_TORCH_ROOT}/include/torch/csrc/api/include")
  target_link_libraries(lagssm::torch INTERFACE "${LAGSSM_TORCH_ROOT}/lib/libtorch_cpu${CMAKE_SHARED_LIBRARY_SUFFIX}"
                        "${LAGSSM_TORCH_ROOT}/lib/libc10${CMAKE_SHARED_LIBRARY_SUFFIX}")
  if(EXISTS "${LAGSSM_TORCH_ROOT}/../torch.libs") # ARM's wheel has libraries that need each other
    target_link_options(lagssm::torch INTERFACE "LINKER:-rpath-link,${LAGSSM_TORCH_ROOT}/../torch.libs")
  endif()
  target_compile_features(lagssm::torch INTERFACE cxx_std_20)
endif()
