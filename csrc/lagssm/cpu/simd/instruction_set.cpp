#include <cstdlib>
#include <stdexcept>
#include <string>
#include <vector>

#ifdef __x86_64__
#include <cpuid.h>
#endif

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

// From the narrowest. __builtin_cpu_supports would need a library that not every toolchain has.
std::vector<const InstructionSet*> supported_sets() {
  std::vector<const InstructionSet*> supported{&DEFAULT::kInstructionSet};
#ifdef __x86_64__
  const auto has_all = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned unused = 0;
  unsigned basic = 0;
  unsigned extended = 0;
  __get_cpuid(1, &unused, &unused, &basic, &unused);
  __get_cpuid_count(7, 0, &unused, &extended, &unused, &unused);
  if (!has_all(basic, bit_OSXSAVE | bit_FMA)) return supported;
  unsigned saved = 0;  // the registers that the system keeps for each thread
  asm volatile("xgetbv" : "=a"(saved), "=d"(unused) : "c"(0));
  if (has_all(saved, 0x06) && has_all(extended, bit_AVX2))
    supported.push_back(&AVX2::kInstructionSet);
  if (has_all(saved, 0xE6) &&
      has_all(extended, bit_AVX512F | bit_AVX512BW | bit_AVX512DQ | bit_AVX512VL)) {
    supported.push_back(&AVX512::kInstructionSet);
  }
#endif
  return supported;
}

const InstructionSet& choose_instruction_set() {
  const std::vector<const InstructionSet*> supported = supported_sets();
  const char* wanted = std::getenv("LAGSSM_ISA");
  if (wanted == nullptr || *wanted == '\0') return *supported.back();
  std::string names;
  for (const InstructionSet* set : supported) {
    if (std::string(wanted) == set->name) return *set;
    names += std::string(" ") + set->name;
  }
#ifdef __cpp_exceptions
  throw std::invalid_argument(std::string("LAGSSM_ISA is '") + wanted +
                              "', expected one that this processor has:" + names);
#else
  return *supported.back();
#endif
}

}  // namespace

const InstructionSet& instruction_set() {
  static const InstructionSet& chosen = choose_instruction_set();
  return chosen;
}

}  // namespace lagssm::cpu
