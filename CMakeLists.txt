cmake_minimum_required(VERSION 3.27)
file(STRINGS pyproject.toml version_line REGEX "^version = ")
string(REGEX MATCH "[0-9.]+" version "${version_line}")
set(CMAKE_OSX_DEPLOYMENT_TARGET 13.3 CACHE STRING "The first macOS with std::to_chars for doubles")
project(lagssm VERSION ${version} LANGUAGES CXX)

option(LAGSSM_PYTHON "Build the Python bindings" OFF)
option(LAGSSM_TESTS "Build the C++ tests and examples" OFF)
set(LAGSSM_SANITIZE "" CACHE STRING "Sanitizers, such as address,undefined")

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_CUDA_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
find_program(CMAKE_CXX_COMPILER_LAUNCHER ccache)
if(NOT CMAKE_CXX_COMPILER_LAUNCHER)
  unset(CMAKE_CXX_COMPILER_LAUNCHER CACHE)
endif()
string(REPLACE "-O3" "-O2" CMAKE_CXX_FLAGS_RELEASE "${CMAKE_CXX_FLAGS_RELEASE}") # much quicker to build
add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;-Wno-unknown-pragmas>"
                    "$<$<COMPILE_LANG_AND_ID:CXX,GNU>:-Wno-subobject-linkage>")
if(LAGSSM_SANITIZE)
  add_compile_options(-fsanitize=${LAGSSM_SANITIZE} -fno-sanitize-recover=all -fno-sanitize=vptr -g1)
  add_link_options(-fsanitize=${LAGSSM_SANITIZE})
endif()

include(cmake/platform.cmake)
include(cmake/torch.cmake)
include(cmake/dependencies.cmake)
include(cmake/cuda.cmake)

add_library(lagssm_headers INTERFACE)
target_include_directories(lagssm_headers INTERFACE csrc)
target_link_libraries(lagssm_headers INTERFACE lagssm::torch lagssm_eigen)

# Each room compiles as one unit: parsing torch's and Eigen's headers is most of the build.
function(lagssm_room name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS csrc/lagssm/${name}/*.cpp)
  list(FILTER sources EXCLUDE REGEX "simd/primitives.cpp$") # compiled for each instruction set
  add_library(lagssm_${name} OBJECT ${sources})
  set_target_properties(lagssm_${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_link_libraries(lagssm_${name} PRIVATE lagssm_headers ZLIB::ZLIB)
endfunction()

# The library's code with nothing hidden, for tests of what it does not export.
add_library(lagssm_internal INTERFACE)
target_link_libraries(lagssm_internal INTERFACE lagssm_headers ZLIB::ZLIB)
foreach(room memory cpu ops nn)
  lagssm_room(${room})
  target_sources(lagssm_internal INTERFACE $<TARGET_OBJECTS:lagssm_${room}>)
endforeach()
target_compile_definitions(lagssm_ops PRIVATE LAGSSM_VERSION="${PROJECT_VERSION}"
                                              LAGSSM_WITH_CUDA=$<BOOL:${LAGSSM_WITH_CUDA}>)
target_compile_options(lagssm_cpu PRIVATE -fopenmp-simd -ftree-vectorize) # the threads are torch's

add_library(lagssm SHARED)
add_library(lagssm::lagssm ALIAS lagssm)
target_link_libraries(lagssm PUBLIC lagssm_headers PRIVATE lagssm_internal)
lagssm_keep_linked(lagssm $<TARGET_FILE:lagssm>)
# Installed beside torch; the loader also finds a libtorch that the process already has.
set_target_properties(lagssm PROPERTIES INSTALL_RPATH "${LAGSSM_ORIGIN}/../../torch/lib")
if(NOT APPLE) # templates of the standard library and of torch ignore the visibility preset
  target_link_options(lagssm PRIVATE "LINKER:--version-script=${PROJECT_SOURCE_DIR}/cmake/exports.map")
endif()

function(lagssm_instruction_set name)
  add_library(lagssm_${name} OBJECT csrc/lagssm/cpu/simd/primitives.cpp)
  target_compile_definitions(lagssm_${name} PRIVATE LAGSSM_ISA=${name})
  target_compile_options(lagssm_${name} PRIVATE -ffp-contract=fast -fopenmp-simd ${ARGN})
  target_include_directories(lagssm_${name} PRIVATE csrc)
  target_sources(lagssm_internal INTERFACE $<TARGET_OBJECTS:lagssm_${name}>)
endfunction()

lagssm_instruction_set(DEFAULT) # NEON on ARM; first, so that the linker prefers its inline code
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  lagssm_instruction_set(AVX2 -mavx2 -mfma -mtune=haswell)
  lagssm_instruction_set(AVX512 -mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma -mtune=skylake-avx512 -mprefer-vector-width=512)
endif()

if(LAGSSM_WITH_CUDA)
  lagssm_room(cuda)
  target_sources(lagssm PRIVATE $<TARGET_OBJECTS:lagssm_cuda>)
  lagssm_add_cuda_kernels()
endif()
if(LAGSSM_PYTHON)
  include(cmake/python.cmake)
endif()
include(cmake/install.cmake)
if(LAGSSM_TESTS)
  enable_testing()
  if(CMAKE_CROSSCOMPILING)
    set(CMAKE_POLICY_VERSION_MINIMUM 3.10)
    add_subdirectory(/usr/src/googletest googletest EXCLUDE_FROM_ALL SYSTEM)
  else()
    find_package(GTest REQUIRED)
  endif()
  add_subdirectory(tests/cpp)
  if(NOT LAGSSM_SANITIZE AND NOT APPLE) # which has no POSIX barriers
    add_subdirectory(tests/cpp/emulation)
  endif()
  if(LAGSSM_PYTHON) # Python's tests run them
    add_subdirectory(examples/cpp)
  endif()
endif()
if(EXISTS "${PROJECT_SOURCE_DIR}/benchmarks")
  add_subdirectory(benchmarks EXCLUDE_FROM_ALL)
endif()
