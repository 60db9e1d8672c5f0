# Defines lagssm_eigen and ZLIB::ZLIB, from their cmeel wheels or from the system.

find_package(Python QUIET COMPONENTS Interpreter)
foreach(package eigen zlib)
  if(Python_FOUND)
    execute_process(
      COMMAND "${Python_EXECUTABLE}" -c
              "import importlib.metadata as m; print(m.distribution('cmeel-${package}').locate_file('cmeel.prefix'))"
      OUTPUT_VARIABLE ${package}_prefix OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  endif()
endforeach()

find_path(LAGSSM_EIGEN_INCLUDE signature_of_eigen3_matrix_library HINTS "${eigen_prefix}/include"
          PATH_SUFFIXES eigen3 REQUIRED NO_CACHE)
# A fixed alignment lets code built with other -march flags free the arrays that we allocate.
set(LAGSSM_EIGEN_DEFINITIONS EIGEN_MAX_ALIGN_BYTES=64)
add_library(lagssm_eigen INTERFACE)
target_include_directories(lagssm_eigen SYSTEM INTERFACE "${LAGSSM_EIGEN_INCLUDE}")
target_compile_definitions(lagssm_eigen INTERFACE ${LAGSSM_EIGEN_DEFINITIONS} EIGEN_DONT_PARALLELIZE)

# The wheel stands in for missing headers. At run time, libz.so.1 is the system's.
find_package(ZLIB QUIET)
if(LAGSSM_TORCH AND NOT ZLIB_FOUND)
  find_library(ZLIB_LIBRARY z HINTS "${zlib_prefix}" PATH_SUFFIXES lib lib64)
  set(ZLIB_ROOT "${zlib_prefix}")
  find_package(ZLIB REQUIRED)
endif()
