import numpy as np
import pytest
from PIL import Image

from drss_dl import InputError
from drss_dl.formats.images.folders import image_folder
from drss_dl.formats.images.pictures import read_image

GREY = np.arange(0, 240, 10, dtype=np.uint8).reshape(4, 6)


def palette_image():
    image = Image.fromarray(255 - GREY)
    image.putpalette([255 - index for index in range(256) for _ in range(3)])
    return image


@pytest.mark.parametrize(
    ("name", "image"),
    [
        ("grey.png", Image.fromarray(GREY)),
        ("rgba.png", Image.fromarray(GREY).convert("RGBA")),
        ("palette.png", palette_image()),
        ("sixteen.png", Image.fromarray(GREY.astype(np.uint16) * 257)),
        ("sixteen.tiff", Image.fromarray(GREY.astype(np.uint16) * 257)),
        ("float.tiff", Image.fromarray(GREY.astype(np.float32) / 255)),
        ("cmyk.tiff", Image.fromarray(GREY).convert("CMYK")),
    ],
)
def test_every_mode_gives_the_same_picture(name, image, tmp_path):
    image.save(tmp_path / name)
    np.testing.assert_array_equal(read_image(tmp_path / name), np.dstack([GREY] * 3))


def test_transparent_pixels_are_white(tmp_path):
    Image.new("RGBA", (2, 2), (9, 9, 9, 0)).save(tmp_path / "clear.png")
    assert read_image(tmp_path / "clear.png").getpixel((0, 0)) == (255, 255, 255)


def test_exif_rotation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(GREY)).save(tmp_path / "turned.png", exif=exif)
    np.testing.assert_array_equal(np.asarray(read_image(tmp_path / "turned.png"))[..., 0], GREY)


@pytest.mark.parametrize("share", [0, 0.1, 0.8])
def test_a_damaged_image_is_named(share, tmp_path):
    path = tmp_path / "broken.jpg"
    Image.effect_noise((64, 64), 50).save(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=r"broken\.jpg"):
        read_image(path)


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def test_folders_as_people_have_them(tmp_path):
    images = ["cat/A.JPG", "cat/more/b.png", "dog/c.Jpeg"]
    clutter = ["cat/.DS_Store", "cat/._A.JPG", "cat/.old/x.jpg", "dog/Thumbs.db", "dog/notes.txt"]
    touch(tmp_path, *images, *clutter, ".git/y.png", "__MACOSX/cat/A.JPG", "README")
    (tmp_path / "cat/more/loop").symlink_to(tmp_path / "cat")
    found = image_folder(tmp_path)
    assert (found.ids, found.labels) == (images, ["cat", "cat", "dog"])


def test_a_train_folder_is_a_split_unless_it_is_a_class(tmp_path):
    touch(tmp_path, "a/train/cat/1.png", "a/train/dog/1.png", "a/test/cat/1.png")
    touch(tmp_path, "b/train/1.png", "b/bus/1.png")
    assert image_folder(tmp_path / "a").ids == ["train/cat/1.png", "train/dog/1.png"]
    assert image_folder(tmp_path / "b").labels == ["bus", "train"]


@pytest.mark.parametrize(
    ("root", "classes", "message"),
    [
        ("nowhere", None, "is not a folder"),
        ("cat", None, "no class folders"),
        (".", ["cat", "dgo"], "Did you mean 'dog'"),
        (".", ["cat"], "two classes"),
        (".", None, "empty holds no images"),
    ],
)
def test_bad_folders_name_the_cause(root, classes, message, tmp_path):
    touch(tmp_path, "cat/1.png", "dog/1.png", "empty/notes.txt")
    with pytest.raises(InputError, match=message):
        image_folder(tmp_path / root, classes)
