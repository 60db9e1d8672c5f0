# The library, its public headers and find_package(lagssm). A wheel uses the package as the prefix.

include(CMakePackageConfigHelpers)
install(TARGETS lagssm DESTINATION lib)

# lagssm.h and what it includes.
foreach(header lagssm about export ops/ops
        memory/bases memory/basis memory/carriers memory/hold memory/memory memory/time_varying memory/types
        memory/warp memory/warp_survey memory/warps
        nn/block nn/buffers/module nn/checkpoint nn/export_model nn/layer nn/memory_module nn/model nn/recurrent_layer nn/sequence_layer
        nn/stack nn/stream
        nn/tensors nn/time_varying_layer)
  cmake_path(GET header PARENT_PATH room)
  install(FILES csrc/lagssm/${header}.h DESTINATION include/lagssm/${room})
endforeach()
# Our headers use Eigen's types, so users get the Eigen that we were built with (MPL 2.0).
install(DIRECTORY "${LAGSSM_EIGEN_INCLUDE}/Eigen" DESTINATION include/lagssm/third_party)

configure_file(cmake/lagssmConfig.cmake.in lagssmConfig.cmake @ONLY)
write_basic_package_version_file(lagssmConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES "${PROJECT_BINARY_DIR}/lagssmConfig.cmake" "${PROJECT_BINARY_DIR}/lagssmConfigVersion.cmake"
              cmake/platform.cmake cmake/torch.cmake
        DESTINATION lib/cmake/lagssm)
