# The runtime: a C library that runs exported models, and the program lagssm-run. It needs only GCC
# or Clang. Build it alone, or with add_subdirectory, and link lagssm::runtime.
cmake_minimum_required(VERSION 3.22)
get_filename_component(root "${CMAKE_CURRENT_SOURCE_DIR}/.." ABSOLUTE)
file(STRINGS "${root}/pyproject.toml" version_line REGEX "^version = ")
string(REGEX MATCH "[0-9.]+" version "${version_line}")
project(lagssm_runtime VERSION ${version} LANGUAGES C CXX)

option(LAGSSM_RUNTIME_TESTS "Build the runtime's tests" OFF)
option(LAGSSM_PLUGIN "Build the LV2 plug-in, which needs the LV2 headers" OFF)
option(LAGSSM_RUNTIME_INSTALL "Install the runtime" ${PROJECT_IS_TOP_LEVEL})
if(MSVC)
  message(FATAL_ERROR "The runtime uses GCC's vector types. On Windows, build it with Clang, MinGW or zig.")
endif()

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_UNITY_BUILD OFF)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "wasm")
  set(is_wasm ON)
  add_compile_options(-msimd128 $<$<COMPILE_LANGUAGE:CXX>:-fno-exceptions>)
else()
  set(CMAKE_POSITION_INDEPENDENT_CODE ON)
endif()

# It is optimised in a debug build too, where it would otherwise miss an audio thread's deadlines.
set(options -fno-fast-math -DLAGSSM_RUNTIME_ONLY)
if(NOT LAGSSM_SANITIZE) # which would take minutes to compile
  list(APPEND options -O2)
endif()
include("${root}/cmake/instruction_sets.cmake")
# The vector loops never throw, so they need no tables for unwinding.
lagssm_instruction_sets(lagssm_runtime objects ${options} -fno-exceptions -fno-asynchronous-unwind-tables)

set(sources
    cpu/chunked/readout.cpp cpu/simd/instruction_set.cpp cpu/streamed/layers.cpp
    cpu/support/parallel.cpp cpu/support/square_matrices.cpp cpu/tables/tables.cpp
    cpu/timescales/timescales.cpp runtime/engine.cpp runtime/loading.cpp runtime/model_file.cpp)
list(TRANSFORM sources PREPEND "${root}/csrc/lagssm/")
add_library(lagssm_runtime_objects OBJECT ${sources})
set_target_properties(lagssm_runtime_objects PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
if(NOT LAGSSM_SANITIZE) # All but two run only when a model loads, so they are kept small.
  list(FILTER sources EXCLUDE REGEX "layers.cpp|engine.cpp")
  set_source_files_properties(${sources} PROPERTIES COMPILE_OPTIONS -Os)
endif()
target_include_directories(lagssm_runtime_objects PRIVATE "${root}/csrc")
target_compile_options(lagssm_runtime_objects PRIVATE ${options} -fopenmp-simd -ftree-vectorize -ffunction-sections)

function(lagssm_runtime_library target kind name)
  add_library(${target} ${kind} ${objects} $<TARGET_OBJECTS:lagssm_runtime_objects> "${root}/csrc/lagssm/runtime/c_interface.cpp")
  add_library(lagssm::${name} ALIAS ${target})
  set_target_properties(${target} PROPERTIES OUTPUT_NAME lagssm_runtime EXPORT_NAME ${name})
  target_compile_options(${target} PRIVATE ${options})
  target_include_directories(${target} PUBLIC $<BUILD_INTERFACE:${root}/csrc> $<INSTALL_INTERFACE:include>)
  set(installed ${installed} ${target} PARENT_SCOPE)
endfunction()

lagssm_runtime_library(lagssm_runtime_static STATIC runtime)
# A project in C alone would not otherwise link the C++ standard library.
foreach(library stdc++ c++ m)
  if(library IN_LIST CMAKE_CXX_IMPLICIT_LINK_LIBRARIES)
    target_link_libraries(lagssm_runtime_static INTERFACE $<$<LINK_LANGUAGE:C>:${library}>)
  endif()
endforeach()

if(NOT is_wasm)
  lagssm_runtime_library(lagssm_runtime_shared SHARED runtime_shared)
  target_compile_definitions(lagssm_runtime_shared PRIVATE LAGSSM_RUNTIME_EXPORTS)
  if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
    target_link_options(lagssm_runtime_shared PRIVATE "LINKER:--gc-sections" "LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map")
  endif()

  add_executable(lagssm-run run/main.cpp run/wav.cpp run/filter.cpp)
  target_compile_options(lagssm-run PRIVATE -O2)
  target_link_libraries(lagssm-run PRIVATE lagssm::runtime)
  list(APPEND installed lagssm-run)
endif()

if(LAGSSM_PLUGIN)
  add_subdirectory(plugin)
endif()

if(LAGSSM_RUNTIME_INSTALL)
  include(CMakePackageConfigHelpers)
  install(TARGETS ${installed} EXPORT lagssm_runtime)
  install(FILES "${root}/csrc/lagssm/runtime.h" DESTINATION include/lagssm)
  install(EXPORT lagssm_runtime NAMESPACE lagssm:: FILE lagssm_runtimeConfig.cmake DESTINATION lib/cmake/lagssm_runtime)
  write_basic_package_version_file(lagssm_runtimeConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
  install(FILES "${PROJECT_BINARY_DIR}/lagssm_runtimeConfigVersion.cmake" DESTINATION lib/cmake/lagssm_runtime)
endif()

if(LAGSSM_RUNTIME_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
