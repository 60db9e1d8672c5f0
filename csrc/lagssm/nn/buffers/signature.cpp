#include "lagssm/nn/buffers/signature.h"

#include <ATen/ops/tensor.h>

#include <algorithm>
#include <map>
#include <regex>

#include "lagssm/ops/checks.h"

namespace lagssm::detail {
namespace {

constexpr std::string_view kSignatureStart = "lagssm format 1: ";

std::string text_of(const at::Tensor& given) {
  // An average leaves floats, a rounding error away from the bytes.
  const at::Tensor whole = given.is_floating_point() ? given.round() : given;
  const at::Tensor bytes = whole.to(at::kCPU, at::kByte).contiguous();
  return {static_cast<const char*>(bytes.const_data_ptr()), bytes.nbytes()};
}

// C++ programs once wrote the basis's sizes in their own locale, as in "Legendre(1,024)".
std::string with_plain_sizes(const std::string& signature) {
  static const std::regex kGrouped(R"(((?:\(|legendre=|sizes=\[[^\]]*?)1)\D(0\d\d))");
  const size_t basis = std::min(signature.find(" + "), signature.size());
  return signature.substr(0, basis) + std::regex_replace(signature.substr(basis), kGrouped, "$1$2");
}

// So they did a custom warp's half life and a time-varying layer's dt, with this decimal point.
std::string with_plain_fractions(std::string signature, char point) {
  for (const std::string_view key : {"(half_life=", ", dt="}) {
    if (signature.find(key) == std::string::npos) continue;
    const size_t start = signature.rfind(key) + key.size();
    std::string number = signature.substr(start, signature.find(')', start) - start);
    const size_t length = number.size();
    const std::regex thousands(text("^([1-9]\\d?\\d?)[^\\de", point, "](\\d{3})(?!\\d)"));
    number = std::regex_replace(number, thousands, "$1$2");
    std::ranges::replace(number, point, '.');
    signature.replace(start, length, number);
  }
  return signature;
}

}  // namespace

Signature::Signature(const std::string& memory) : text_(text(kSignatureStart, memory)) {}

at::Tensor Signature::tensor() const {
  return at::tensor(std::vector<uint8_t>(text_.begin(), text_.end()), at::kByte);
}

bool Signature::is_exactly(const at::Tensor& given) const {
  return given.scalar_type() == at::kByte && text_of(given) == text_;
}

bool Signature::equals(const at::Tensor& given) const {
  const std::string theirs = text_of(given);
  if (theirs == text_ || !is_readable(given)) return theirs == text_;
  return with_plain_fractions(with_plain_sizes(theirs), '.') == text_ ||
         with_plain_fractions(with_plain_sizes(theirs), ',') == text_;
}

bool Signature::is_as_long_as(const at::Tensor& given) const { return given.numel() == length(); }

bool Signature::was_averaged_into(const at::Tensor& given) const {
  if (!is_as_long_as(given) || is_readable(given)) return false;
  const std::string garbled = text_of(given);
  std::map<char, char> changes;
  for (size_t i = 0; i < text_.size(); ++i) {
    if (changes.try_emplace(text_[i], garbled[i]).first->second != garbled[i]) return false;
  }
  // Fresh memory that is clear but for a few bytes would pass, where those fall on rare letters.
  return std::ranges::none_of(
      garbled, [&](char byte) { return 4 * std::ranges::count(garbled, byte) > 3 * length(); });
}

bool Signature::is_readable(const at::Tensor& given) {
  return text_of(given).starts_with(kSignatureStart);
}

std::string Signature::description_in(const at::Tensor& given) {
  return is_readable(given) ? with_plain_sizes(text_of(given).substr(kSignatureStart.size())) : "";
}

std::string Signature::mismatch(const at::Tensor& given) const {
  std::string theirs = text_of(given);
  if (!is_readable(given)) {  // Python cannot raise a message that is not UTF-8
    std::ranges::replace_if(theirs, [](char c) { return c < ' ' || c > '~'; }, '?');
  }
  return text("the checkpoint was saved with another memory, '", theirs, "', but this layer has '",
              text_, "'");
}

}  // namespace lagssm::detail
