//! GF(256) with the polynomial x^8 + x^4 + x^3 + x^2 + 1 (RFC 8681, section 3.7.1).
//! Addition and subtraction are both exclusive or.

/// The polynomial without its highest term.
const POLYNOMIAL: u8 = 0x1d;

/// One factor's products with every low nibble and every high nibble.
#[derive(Clone, Copy)]
#[repr(C, align(32))]
pub struct Products {
    pub low: [u8; 16],
    pub high: [u8; 16],
}

impl Products {
    #[inline]
    pub fn of(factor: u8) -> &'static Self {
        &PRODUCTS[usize::from(factor)]
    }

    #[inline]
    pub fn times(&self, byte: u8) -> u8 {
        self.low[usize::from(byte & 15)] ^ self.high[usize::from(byte >> 4)]
    }
}

#[inline]
pub fn multiply(a: u8, b: u8) -> u8 {
    Products::of(a).times(b)
}

/// The divisor must not be zero.
#[inline]
pub fn divide(dividend: u8, divisor: u8) -> u8 {
    debug_assert_ne!(divisor, 0);
    multiply(dividend, INVERSES[usize::from(divisor)])
}

/// Multiplication by `factor` as GFNI takes it: byte `7 - i` selects the bits that add up to bit
/// `i` of the product.
#[cfg(target_arch = "x86_64")]
#[inline]
pub fn bit_matrix(factor: u8) -> u64 {
    static MATRICES: [u64; 256] = {
        let mut table = [0; 256];
        let mut entry = 0;
        while entry < 256 * 64 {
            let (factor, row, column) = (entry / 64, entry / 8 % 8, entry % 8);
            let bit = multiply_by_bits(factor as u8, 1 << column) >> row & 1;
            table[factor] |= (bit as u64) << (8 * (7 - row) + column);
            entry += 1;
        }
        table
    };
    MATRICES[usize::from(factor)]
}

static PRODUCTS: [Products; 256] = {
    let mut table = [Products {
        low: [0; 16],
        high: [0; 16],
    }; 256];
    let mut entry = 0;
    while entry < 256 * 16 {
        let (factor, nibble) = (entry / 16, entry % 16);
        table[factor].low[nibble] = multiply_by_bits(factor as u8, nibble as u8);
        table[factor].high[nibble] = multiply_by_bits(factor as u8, (nibble as u8) << 4);
        entry += 1;
    }
    table
};

/// The powers of x are all the non-zero elements, and their inverses are the powers of 1 / x.
static INVERSES: [u8; 256] = {
    const INVERSE_OF_X: u8 = 0x80 | POLYNOMIAL >> 1;
    let mut table = [0; 256];
    let (mut power, mut inverse) = (1, 1);
    while table[power as usize] == 0 {
        table[power as usize] = inverse;
        power = multiply_by_bits(power, 2);
        inverse = multiply_by_bits(inverse, INVERSE_OF_X);
    }
    table
};

const fn multiply_by_bits(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        product ^= a * (b & 1);
        a = (a << 1) ^ (POLYNOMIAL * (a >> 7));
        b >>= 1;
    }
    product
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tables_agree_with_long_multiplication() {
        assert_eq!(multiply(0x80, 2), 0x1d);
        for a in 0..=255 {
            for b in 1..=255 {
                assert_eq!(multiply(a, b), multiply_by_bits(a, b));
                assert_eq!(divide(multiply(a, b), b), a);
            }
        }
    }
}
