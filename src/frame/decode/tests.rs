use jpeg_encoder::SamplingFactor;
use png::{BitDepth, ColorType};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;

fn png(width: u32, height: u32, kind: ColorType, bits: BitDepth, data: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, width, height);
    encoder.set_color(kind);
    encoder.set_depth(bits);
    if kind == ColorType::Indexed {
        encoder.set_palette(&[1, 2, 3, 4, 5, 6][..]);
    }
    encoder.write_header().unwrap().write_image_data(data).unwrap();
    bytes
}

/// A PNG with a valid header of this size, and next to no data.
fn hollow_png(width: u32, height: u32) -> Vec<u8> {
    let mut bytes = Vec::new();
    png::Encoder::new(&mut bytes, width, height).write_header().unwrap().write_chunk(png::chunk::IDAT, &[0]).unwrap();
    bytes
}

fn ramp(index: usize) -> [u8; 3] {
    [200 - (index % 37) as u8, 90 + (index / 37) as u8, 30]
}

/// A 37 x 21 ramp, so that the last blocks are partly outside the image.
fn jpeg(sampling: SamplingFactor, progressive: bool) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut encoder = jpeg_encoder::Encoder::new(&mut bytes, 95);
    encoder.set_sampling_factor(sampling);
    encoder.set_progressive(progressive);
    encoder.add_app_segment(9, &[0xff, 0xda, 0xff, 0xd9]).unwrap();
    encoder.encode(&(0..37 * 21).flat_map(ramp).collect::<Vec<_>>(), 37, 21, jpeg_encoder::ColorType::Rgb).unwrap();
    bytes
}

fn files() -> Vec<Vec<u8>> {
    let noise: Vec<u8> = (0..240_u32).map(|index| (index * index / 7) as u8).collect();
    vec![
        png(12, 10, ColorType::Grayscale, BitDepth::Sixteen, &noise),
        png(8, 10, ColorType::Rgb, BitDepth::Eight, &noise),
        jpeg(SamplingFactor::F_1_1, false),
        jpeg(SamplingFactor::F_2_1, false),
        jpeg(SamplingFactor::F_2_2, false),
        jpeg(SamplingFactor::F_2_2, true),
    ]
}

fn colors(image: &Image) -> Vec<[u8; 3]> {
    image.decode_color().unwrap().pixels.iter().map(|pixel| pixel.to_le_bytes()).map(|[r, g, b, _]| [r, g, b]).collect()
}

#[test]
fn raw_pixels_are_the_same_in_every_format_and_with_padded_rows() {
    // Two rows of one pixel, with three bytes of padding after the first.
    let image = |format, top: &[u8], bottom: &[u8]| {
        Image::raw(1, 2, format, top.len() + 3, [top, &[9; 3], bottom].concat()).unwrap()
    };
    let depth = |format, top: &[u8], bottom: &[u8]| image(format, top, bottom).decode_depth().unwrap().pixels;
    assert_eq!(depth(PixelFormat::U16Le, &[1, 2], &[3, 0]), DepthPixels::U16(vec![513, 3]));
    assert_eq!(depth(PixelFormat::U16Be, &[2, 1], &[0, 3]), DepthPixels::U16(vec![513, 3]));
    assert_eq!(depth(PixelFormat::F32Le, &1.5_f32.to_le_bytes(), &[0; 4]), DepthPixels::F32(vec![1.5, 0.0]));
    assert_eq!(depth(PixelFormat::F32Be, &1.5_f32.to_be_bytes(), &[0; 4]), DepthPixels::F32(vec![1.5, 0.0]));
    for image in [
        image(PixelFormat::Rgb8, &[1, 2, 3], &[4, 5, 6]),
        image(PixelFormat::Bgr8, &[3, 2, 1], &[6, 5, 4]),
        image(PixelFormat::Rgba8, &[1, 2, 3, 7], &[4, 5, 6, 7]),
        image(PixelFormat::Bgra8, &[3, 2, 1, 7], &[6, 5, 4, 7]),
    ] {
        assert_eq!(colors(&image), [[1, 2, 3], [4, 5, 6]]);
    }
    assert_eq!(colors(&image(PixelFormat::Mono8, &[1], &[4])), [[1; 3], [4; 3]]);
}

#[test]
fn every_kind_of_png_gives_colour() {
    let decode = |kind, bits, data: &[u8]| colors(&Image::encoded(png(2, 1, kind, bits, data)));
    let expected = [[1, 2, 3], [4, 5, 6]];
    assert_eq!(decode(ColorType::Rgb, BitDepth::Eight, &[1, 2, 3, 4, 5, 6]), expected);
    assert_eq!(decode(ColorType::Rgba, BitDepth::Eight, &[1, 2, 3, 9, 4, 5, 6, 9]), expected);
    assert_eq!(decode(ColorType::Rgb, BitDepth::Sixteen, &[1, 0, 2, 0, 3, 0, 4, 0, 5, 0, 6, 0]), expected);
    assert_eq!(decode(ColorType::Indexed, BitDepth::One, &[0b0100_0000]), expected);
    assert_eq!(decode(ColorType::Grayscale, BitDepth::Eight, &[1, 4]), [[1; 3], [4; 3]]);
    assert_eq!(decode(ColorType::GrayscaleAlpha, BitDepth::Eight, &[1, 9, 4, 9]), [[1; 3], [4; 3]]);
}

#[test]
fn only_a_16_bit_grey_png_gives_depth() {
    let decode = |kind, bits, data: &[u8]| Image::encoded(png(1, 1, kind, bits, data)).decode_depth();
    assert_eq!(decode(ColorType::Grayscale, BitDepth::Sixteen, &[2, 1]).unwrap().pixels, DepthPixels::U16(vec![513]));
    let message = decode(ColorType::Grayscale, BitDepth::Eight, &[2]).unwrap_err().to_string();
    assert!(message.starts_with("depth: format: the PNG is 8-bit grey; save depth as a 16-bit"), "{message}");
    assert!(decode(ColorType::Rgb, BitDepth::Eight, &[1, 2, 3]).unwrap_err().to_string().contains("8-bit colour"));
    let named = Image::encoded(jpeg(SamplingFactor::F_1_1, false)).named("depth/7.jpg");
    assert!(named.decode_depth().unwrap_err().to_string().starts_with("depth/7.jpg: format: a JPEG"));
}

#[test]
fn jpegs_give_their_colours_even_with_padding_after_the_end() {
    for file in &files()[2..] {
        let image = Image::encoded([file.as_slice(), &[0; 40]].concat());
        assert_eq!(image.checked_size("depth").unwrap(), (37, 21));
        for (index, color) in colors(&image).into_iter().enumerate() {
            assert!(color.iter().zip(ramp(index)).all(|(a, b)| a.abs_diff(b) <= 6), "{index}: {color:?}");
        }
    }
    let mut grey = Vec::new();
    jpeg_encoder::Encoder::new(&mut grey, 100).encode(&[77; 90], 10, 9, jpeg_encoder::ColorType::Luma).unwrap();
    assert_eq!(colors(&Image::encoded(grey)), [[77; 3]; 90]);
}

#[test]
fn a_file_cut_anywhere_is_an_error() {
    for file in files() {
        for length in 0..file.len() {
            let image = Image::encoded(file[..length].to_vec());
            assert!(image.decode_color().unwrap_err().to_string().starts_with("color: "), "{length}");
            assert!(image.decode_depth().is_err(), "{length}");
        }
    }
}

#[test]
fn a_small_file_that_claims_a_huge_size_is_refused_from_its_header() {
    let hollow_jpeg = |side: u16| {
        let mut file = jpeg(SamplingFactor::F_1_1, false);
        let frame_header = file.windows(2).position(|two| two == [0xff, 0xc0]).unwrap();
        file[frame_header + 5..][..4].copy_from_slice([side.to_be_bytes(); 2].as_flattened());
        file
    };
    let refusal = |file| Image::encoded(file).checked_size("depth").unwrap_err().to_string();
    for file in [hollow_png(60_000, 60_000), hollow_jpeg(60_000)] {
        assert!(refusal(file).contains("60000 x 60000 is outside the limits"));
    }
    for file in [hollow_png(4000, 4000), hollow_jpeg(4000)] {
        assert!(refusal(file).contains("cannot hold 4000 x 4000 pixels"));
    }
}

#[test]
fn no_mutation_of_a_file_causes_a_panic() {
    let mut random = SmallRng::seed_from_u64(1);
    for file in files() {
        for _ in 0..2000 {
            let mut mutant = file.clone();
            for _ in 0..random.random_range(1..4) {
                mutant[random.random_range(0..file.len())] = random.random();
            }
            let image = Image::encoded(mutant);
            if let Ok(color) = image.decode_color() {
                assert_eq!(color.pixels.len(), (color.width * color.height) as usize);
            }
            drop(image.decode_depth());
        }
    }
}

#[test]
fn no_sampling_factor_in_a_jpeg_header_causes_a_panic() {
    for sampling in [SamplingFactor::F_1_1, SamplingFactor::F_2_2, SamplingFactor::F_4_1] {
        let mut file = Vec::new();
        let mut encoder = jpeg_encoder::Encoder::new(&mut file, 80);
        encoder.set_sampling_factor(sampling);
        // This makes one scan for each component.
        encoder.set_optimized_huffman_tables(true);
        encoder.encode(&(0..37 * 21).flat_map(ramp).collect::<Vec<_>>(), 37, 21, jpeg_encoder::ColorType::Rgb).unwrap();
        let frame_header = file.windows(2).position(|two| two == [0xff, 0xc0]).unwrap();
        for (component, factors) in (0..3).flat_map(|component| (0x11..=0x44).map(move |factors| (component, factors)))
        {
            let mut mutant = file.clone();
            mutant[frame_header + 11 + 3 * component] = factors;
            drop(Image::encoded(mutant).decode_color());
        }
    }
}
