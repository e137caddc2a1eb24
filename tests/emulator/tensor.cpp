// The tensor cores' operations, as PTX defines `wmma`. Lane l sums the eight outputs from column l % 2 * 8 of row l / 2.
// Which lane of a GPU touches which number is not defined, so each one here reports a share of the accesses.
#include "../../kernels/network.cuh"
#include "tensor.hpp"

namespace gr {
namespace {

Operand load(const u16* at, int pitch) {
    require_of_kernel(uintptr_t(at) % 32 == 0 && pitch % 8 == 0, "a misaligned operand of the tensor cores");
    report_shared(at + emulated_lane() / 2 * pitch + emulated_lane() % 2 * 8, 16, false);
    return {at, pitch};
}

}  // namespace

Operand load_rows(const u16* at, int pitch) { return load(at, pitch); }
Operand load_columns(const u16* at, int pitch) { return load(at, pitch); }

void add_product(Sums& sums, const Operand& a, const Operand& b) {
    float row[16];
    for (int k = 0; k < 16; ++k) row[k] = from_half(a.at[emulated_lane() / 2 * a.pitch + k]);
    for (int n = 0; n < 8; ++n) {
        const u16* column = b.at + (emulated_lane() % 2 * 8 + n) * b.pitch;
        float terms[16];
        for (int k = 0; k < 16; ++k) terms[k] = row[k] * from_half(column[k]);
        for (int k = 0; k < 4; ++k) terms[k] += terms[k + 4] + terms[k + 8] + terms[k + 12];
        sums.r[n] += terms[0] + terms[1] + terms[2] + terms[3];
    }
}

void store_rows(float* at, const Sums& sums, int pitch) {
    require_of_kernel(uintptr_t(at) % 32 == 0 && pitch % 4 == 0, "a misaligned result of the tensor cores");
    float* own = at + emulated_lane() / 2 * pitch + emulated_lane() % 2 * 8;
    report_shared(own, 32, true);
    for (int n = 0; n < 8; ++n) own[n] = sums.r[n];
}

}  // namespace gr
