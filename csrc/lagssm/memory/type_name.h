#pragma once

#include <cxxabi.h>

#include <cstdlib>
#include <memory>
#include <string>
#include <typeinfo>

namespace lagssm {

/// The class name without its namespaces, which is how Python spells it.
inline std::string type_name(const std::type_info& type) {
  const std::unique_ptr<char, decltype(&std::free)> readable(
      abi::__cxa_demangle(type.name(), nullptr, nullptr, nullptr), &std::free);
  const std::string full = readable ? readable.get() : type.name();
  return full.substr(full.rfind(':') + 1);
}

}  // namespace lagssm
