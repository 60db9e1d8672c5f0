// Signatures as files hold them: exact, in an earlier release's locale, or garbled by averaging.
#pragma once

#include <ATen/core/Tensor.h>

#include <string>

namespace lagssm::stored {

inline constexpr std::string_view kSignatureStart = "lagssm format 1: ";

at::Tensor signature_of_text(const std::string& signature);

/// The text in a tensor of any dtype.
std::string text_of_signature(const at::Tensor& signature);

bool is_same_signature(const std::string& theirs, const std::string& ours);

/// Whether `theirs` looks like `ours` after weight averaging, which truncates or wraps bytes: no
/// longer readable, but with each character changed in the same way throughout.
bool was_averaged_into(const std::string& ours, const std::string& theirs);

/// The memory that a readable signature names, and otherwise nothing.
std::string description_in(const at::Tensor& signature);

/// For a message, which Python cannot raise unless it is UTF-8.
std::string printable(std::string signature);

}  // namespace lagssm::stored
