# lagssm_torch._core, and the record of the torch version that import checks.

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
execute_process(COMMAND "${Python_EXECUTABLE}" -m pybind11 --cmakedir OUTPUT_VARIABLE pybind11_DIR
                OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
find_package(pybind11 CONFIG REQUIRED)

pybind11_add_module(_core NO_EXTRAS csrc/python/module.cpp)
target_compile_options(_core PRIVATE -O1)
target_link_libraries(_core PRIVATE lagssm)
set_target_properties(_core PROPERTIES INSTALL_RPATH "$ORIGIN/lib")
file(CONFIGURE OUTPUT _build_info.py CONTENT
     "VERSION = \"@PROJECT_VERSION@\"\nTORCH_VERSION = \"@LAGSSM_TORCH_VERSION@\"\n")

install(TARGETS _core DESTINATION .)
install(FILES "${PROJECT_BINARY_DIR}/_build_info.py" DESTINATION .)
