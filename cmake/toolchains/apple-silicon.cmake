# Compiles and links for Apple silicon from another system, with PyPI's ziglang. Nothing can run.
set(CMAKE_SYSTEM_NAME Darwin)
set(CMAKE_SYSTEM_PROCESSOR arm64)
set(CMAKE_CXX_COMPILER "${CMAKE_CURRENT_LIST_DIR}/zig-c++")
set(CMAKE_INSTALL_NAME_TOOL true) # only an install needs it
set(CMAKE_OSX_SYSROOT "" CACHE PATH "zig brings its own headers")
set(CMAKE_LINK_DEPENDS_USE_LINKER OFF)
