// A layer's signature: the description of its memory, as bytes that any checkpoint format can
// carry.
#pragma once

#include <ATen/core/Tensor.h>

#include <string>

#include "lagssm/export.h"

namespace lagssm::detail {

class LAGSSM_API Signature {
 public:
  explicit Signature(const std::string& memory);

  /// A new uint8 tensor on the CPU.
  at::Tensor tensor() const;

  int64_t length() const { return std::ssize(text_); }

  /// Whether `given` has these very bytes.
  bool is_exactly(const at::Tensor& given) const;

  /// Whether it says the same, in any dtype, and with numbers in the format of any locale.
  bool equals(const at::Tensor& given) const;
  bool is_as_long_as(const at::Tensor& given) const;

  /// Whether `given` looks like this signature after weight averaging, which truncates or wraps
  /// bytes: no longer readable, but with each character changed in the same way throughout.
  bool was_averaged_into(const at::Tensor& given) const;

  /// Whether `given` still starts as every signature does.
  static bool is_readable(const at::Tensor& given);

  /// What a readable signature was made from, and otherwise nothing.
  static std::string description_in(const at::Tensor& given);

  /// Says that `given` is of another memory, and names both.
  std::string mismatch(const at::Tensor& given) const;

 private:
  std::string text_;
};

}  // namespace lagssm::detail
