// What Python passes: arrays and numbers, by name. An array is handed out only at the size and dtype asked for.
#pragma once

#include <algorithm>
#include <initializer_list>
#include <stdexcept>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

#include "../kernels/tape.h"

namespace torchmica {

// As core/library.py packs it.
struct Argument {
    void* data;
    Index bytes, dtype;
    double number;  // of an array: 1 if it lies on a GPU
};

// A program travels as bytes. Any other record or code is made of int64.
template <class T>
constexpr Dtype dtype_of() {
    if (std::is_same_v<T, double>) return Dtype::FLOAT64;
    if (std::is_same_v<T, bool>) return Dtype::BOOL;
    if (std::is_same_v<T, Instruction>) return Dtype::UINT8;
    return std::is_pointer_v<T> ? Dtype::UINT64 : Dtype::INT64;
}

class Arguments {
   public:
    // `names` lists the rows of the `table`, with a space after each name.
    Arguments(std::string_view names, const Argument* table) : table_(table) {
        for (std::size_t end = 0; (end = names.find(' ')) != std::string_view::npos; names.remove_prefix(end + 1)) {
            names_.push_back(names.substr(0, end));
        }
    }

    bool has(std::string_view name) const { return std::find(names_.begin(), names_.end(), name) != names_.end(); }
    double number(std::string_view name) const { return find(name).number; }
    bool flag(std::string_view name) const { return number(name) != 0; }

    Index count(std::string_view name, Index least = 0) const {
        const double given = number(name);
        if (!(given >= static_cast<double>(least) && given < 0x1p31)) refuse(name, "is out of range");
        return static_cast<Index>(given);
    }

    // A function, or an object of the core's, whose address Python holds.
    template <class Pointer>
    Pointer address(std::string_view name) const {
        return reinterpret_cast<Pointer>(find(name).data);
    }

    template <class T>
    Index length(std::string_view name) const {
        return find(name).bytes / Index{sizeof(T)};
    }

    template <class T = double>
    T* array(std::string_view name, std::initializer_list<Index> shape) const {
        double bytes = sizeof(T);  // a double, so that the product cannot overflow
        for (const Index size : shape) bytes *= static_cast<double>(size);
        const Argument& found = find(name);
        if (found.dtype != static_cast<Index>(dtype_of<T>())) refuse(name, "has the wrong dtype");
        if (static_cast<double>(found.bytes) != bytes) refuse(name, "has the wrong size");
        return static_cast<T*>(found.data);
    }

    // An array whose entries are all indices below `limit`.
    Index* indices(std::string_view name, std::initializer_list<Index> shape, Index limit) const {
        auto* found = array<Index>(name, shape);
        if (flag(name)) return found;  // it lies on a GPU, and was checked before it was copied there
        const auto is_outside = [&](Index index) { return index < 0 || index >= limit; };
        if (std::any_of(found, found + length<Index>(name), is_outside)) refuse(name, "holds a number out of range");
        return found;
    }

    // An array of counts, which must be far from overflowing.
    Index* counters(std::string_view name, std::initializer_list<Index> shape) const {
        return indices(name, shape, static_cast<Index>(0x1p60));
    }

    [[noreturn]] static void refuse(std::string_view name, const char* reason) {
        throw std::invalid_argument(std::string(name) + " " + reason);
    }

   private:
    const Argument& find(std::string_view name) const {
        const auto place = std::find(names_.begin(), names_.end(), name);
        if (place == names_.end()) refuse(name, "is missing");
        return table_[place - names_.begin()];
    }

    std::vector<std::string_view> names_;
    const Argument* table_;
};

}  // namespace torchmica
