# The library, its public headers and find_package(lagssm). A wheel uses the package as the prefix.

include(CMakePackageConfigHelpers)
install(TARGETS lagssm DESTINATION lib)
install(DIRECTORY csrc/lagssm/memory csrc/lagssm/nn DESTINATION include/lagssm FILES_MATCHING PATTERN "*.h")
install(FILES csrc/lagssm/lagssm.h DESTINATION include/lagssm)
install(FILES csrc/lagssm/ops/ops.h csrc/lagssm/ops/operands.h DESTINATION include/lagssm/ops)
# Our headers use Eigen's types, so users get the Eigen that we were built with (MPL 2.0).
install(DIRECTORY "${LAGSSM_EIGEN_INCLUDE}/Eigen" DESTINATION include/lagssm/third_party)

configure_file(cmake/lagssmConfig.cmake.in lagssmConfig.cmake @ONLY)
write_basic_package_version_file(lagssmConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES "${PROJECT_BINARY_DIR}/lagssmConfig.cmake" "${PROJECT_BINARY_DIR}/lagssmConfigVersion.cmake"
              cmake/torch.cmake
        DESTINATION lib/cmake/lagssm)
