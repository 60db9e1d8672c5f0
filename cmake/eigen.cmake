# Defines lagssm_eigen, from the cmeel-eigen wheel or from the system.

find_package(Python QUIET COMPONENTS Interpreter)
if(Python_FOUND)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.metadata as m; print(m.distribution('cmeel-eigen').locate_file('cmeel.prefix'))"
    OUTPUT_VARIABLE eigen_prefix OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
endif()
find_path(LAGSSM_EIGEN_INCLUDE signature_of_eigen3_matrix_library HINTS "${eigen_prefix}/include"
          PATH_SUFFIXES eigen3 REQUIRED NO_CACHE)

# A fixed alignment lets code built with other -march flags free the arrays that we allocate.
set(LAGSSM_EIGEN_DEFINITIONS EIGEN_MAX_ALIGN_BYTES=64)
add_library(lagssm_eigen INTERFACE)
target_include_directories(lagssm_eigen SYSTEM INTERFACE "${LAGSSM_EIGEN_INCLUDE}")
target_compile_definitions(lagssm_eigen INTERFACE ${LAGSSM_EIGEN_DEFINITIONS} EIGEN_DONT_PARALLELIZE)
