#include <cstdlib>
#include <stdexcept>
#include <string>
#include <vector>

#include "lagssm/cpu/simd/primitives.h"

namespace lagssm::cpu {

// Defined by the copies of simd/primitives.cpp.
namespace DEFAULT {
extern const InstructionSet kInstructionSet;
}
#ifdef __x86_64__
namespace AVX2 {
extern const InstructionSet kInstructionSet;
}
namespace AVX512 {
extern const InstructionSet kInstructionSet;
}
#endif

namespace {

const InstructionSet& choose_instruction_set() {
  std::vector<const InstructionSet*> supported{&DEFAULT::kInstructionSet};
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    supported.push_back(&AVX2::kInstructionSet);
  }
  if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl")) {
    supported.push_back(&AVX512::kInstructionSet);
  }
#endif
  const char* wanted = std::getenv("LAGSSM_ISA");
  if (wanted == nullptr || *wanted == '\0') return *supported.back();
  std::string names;
  for (const InstructionSet* set : supported) {
    if (std::string(wanted) == set->name) return *set;
    names += std::string(" ") + set->name;
  }
  throw std::invalid_argument(std::string("LAGSSM_ISA is '") + wanted +
                              "', expected one that this processor has:" + names);
}

}  // namespace

const InstructionSet& instruction_set() {
  static const InstructionSet& chosen = choose_instruction_set();
  return chosen;
}

}  // namespace lagssm::cpu
