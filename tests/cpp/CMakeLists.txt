find_package(GTest REQUIRED)

add_executable(lagssm_tests memory_test.cpp operators_test.cpp layer_test.cpp checkpoint_test.cpp)
set_target_properties(lagssm_tests PROPERTIES UNITY_BUILD ON)
target_compile_options(lagssm_tests PRIVATE -O0)
target_compile_definitions(lagssm_tests PRIVATE LAGSSM_FIXTURES="${PROJECT_SOURCE_DIR}/tests/fixtures")
target_link_libraries(lagssm_tests PRIVATE lagssm::lagssm GTest::gtest_main)
add_test(NAME operators COMMAND lagssm_tests --gtest_filter=Operators.*)
add_test(NAME modules COMMAND lagssm_tests --gtest_filter=-Operators.*)
set_tests_properties(modules PROPERTIES ENVIRONMENT
                     "LSAN_OPTIONS=suppressions=${CMAKE_CURRENT_SOURCE_DIR}/leaks.txt")

# Python's tests drive C++ through this, wherever the two must agree.
add_executable(counterpart counterpart.cpp)
target_compile_options(counterpart PRIVATE -O0)
target_link_libraries(counterpart PRIVATE lagssm::lagssm)

add_executable(primitives_test primitives_test.cpp)
target_link_libraries(primitives_test PRIVATE lagssm::lagssm GTest::gtest_main)
foreach(isa avx512 avx2 baseline neon)
  add_test(NAME ${isa} COMMAND primitives_test)
  set_tests_properties(${isa} PROPERTIES ENVIRONMENT LAGSSM_ISA=${isa}
                       SKIP_REGULAR_EXPRESSION "expected one that this processor has")
endforeach()
