include_directories(.) # for oracle.h

function(add_suite name library)
  add_executable(${name}_test ${ARGN})
  set_target_properties(${name}_test PROPERTIES UNITY_BUILD ON)
  target_compile_options(${name}_test PRIVATE -O0)
  target_compile_definitions(${name}_test PRIVATE LAGSSM_FIXTURES="${PROJECT_SOURCE_DIR}/tests/fixtures")
  target_link_libraries(${name}_test PRIVATE ${library} GTest::gtest_main)
  add_test(NAME ${name} COMMAND ${name}_test)
endfunction()

add_suite(operators lagssm_internal ops/operators_test.cpp)
# On the shared library, so that a public name which it does not export fails to link.
add_suite(modules lagssm::lagssm nn/memory_test.cpp nn/layer_test.cpp nn/stack_test.cpp
          nn/checkpoint_test.cpp nn/stream_test.cpp nn/locale_test.cpp)
set_tests_properties(modules PROPERTIES ENVIRONMENT
                     "LSAN_OPTIONS=suppressions=${CMAKE_CURRENT_SOURCE_DIR}/leaks.txt")

if(NOT LAGSSM_SANITIZE AND NOT APPLE) # it stands in for glibc's malloc, as the sanitizers do
  add_suite(real_time "lagssm::lagssm;lagssm::runtime" nn/real_time_test.cpp)
endif()

add_executable(primitives_test core/primitives_test.cpp core/alone_test.cpp)
target_link_libraries(primitives_test PRIVATE lagssm::core GTest::gtest_main)
foreach(isa avx512 avx2 baseline neon)
  add_test(NAME ${isa} COMMAND primitives_test)
  set_tests_properties(${isa} PROPERTIES ENVIRONMENT LAGSSM_ISA=${isa}
                       SKIP_REGULAR_EXPRESSION "expected one that this processor has")
endforeach()

if(LAGSSM_PYTHON)
  # Python's tests drive C++ through this, wherever the two must agree.
  add_executable(counterpart helpers/counterpart.cpp)
  target_compile_options(counterpart PRIVATE -O0)
  target_link_libraries(counterpart PRIVATE lagssm::lagssm)

  # A device for them too.
  add_library(plain_device MODULE helpers/plain_device.cpp)
  target_compile_options(plain_device PRIVATE -O0)
  target_link_libraries(plain_device PRIVATE lagssm::torch)
endif()
