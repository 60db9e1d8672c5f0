# lagssm_torch._core, and the record of the torch version that import checks.

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)

# pybind11 is the one among torch's headers.
file(GLOB bindings CONFIGURE_DEPENDS csrc/python/*.cpp)
Python_add_library(_core MODULE WITH_SOABI ${bindings})
target_compile_options(_core PRIVATE -O1)
target_link_libraries(_core PRIVATE lagssm "${LAGSSM_TORCH_ROOT}/lib/libtorch_python${CMAKE_SHARED_LIBRARY_SUFFIX}")
set_target_properties(_core PROPERTIES UNITY_BUILD ON
                      INSTALL_RPATH "${LAGSSM_ORIGIN}/lib;${LAGSSM_ORIGIN}/../torch/lib")

# The runtime's C interface over the library's own objects, which `lagssm run` loads.
add_library(lagssm_player MODULE csrc/lagssm/runtime/c_interface.cpp)
target_compile_definitions(lagssm_player PRIVATE LAGSSM_RUNTIME_EXPORTS)
target_link_libraries(lagssm_player PRIVATE lagssm_core)
set_target_properties(lagssm_player PROPERTIES PREFIX "")
add_dependencies(_core lagssm_player)

file(CONFIGURE OUTPUT _build_info.py CONTENT [[
VERSION = "@PROJECT_VERSION@"
TORCH_VERSION = "@LAGSSM_TORCH_VERSION@"
LIBRARY = "liblagssm@CMAKE_SHARED_LIBRARY_SUFFIX@"
]])

install(TARGETS _core DESTINATION .)
install(TARGETS lagssm_player DESTINATION lib)
install(FILES "${PROJECT_BINARY_DIR}/_build_info.py" DESTINATION .)
