"""Miniatures of public chest X-ray and CT data sets: real layouts, drawn pictures, invented ids.

Each layout function takes an empty folder, fills it, and returns the path that a user would give
to the reader. Its docstring says what the right reading is.
"""

import gzip
import io
import zlib

import nibabel
import numpy as np
from openpyxl import Workbook
from PIL import Image

SIDE = 64
LAYOUTS = {}


def layout(function):
    LAYOUTS[function.__name__] = function
    return function


# ---------------------------------------------------------------- drawing and writing


def _rng(*key):
    return np.random.default_rng(zlib.crc32(repr(key).encode()))


def _field(rng, cells):
    coarse = Image.fromarray(rng.normal(size=(cells, cells)).astype(np.float32))
    return np.asarray(coarse.resize((SIDE, SIDE), Image.Resampling.BICUBIC))


def _shapes(patient):
    y, x = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    wide, tall, apart = _rng("build", patient).uniform([0.2, 0.35, 0.36], [0.32, 0.6, 0.46])
    body = (x / 0.92) ** 2 + (y / 0.8) ** 2 < 1
    return body, ((abs(x) - apart) / wide) ** 2 + (y / tall) ** 2 < 1


def hounsfield(patient, view=0):
    """A chest slice in HU. A patient's slices share their build and not their fine detail."""
    body, lungs = _shapes(patient)
    values = np.where(lungs, -780.0, np.where(body, 40.0, -1000.0))
    values += body * 90 * _field(_rng("own", patient), 7)
    values += body * 110 * _field(_rng("detail", patient, view), 24)
    return values.clip(-1000, 1500)


def grey(patient, view=0):
    return ((hounsfield(patient, view) + 1000) / 1500 * 255).clip(0, 255).astype(np.uint8)


def mask(patient):
    return _shapes(patient)[1].astype(np.uint8) * 255


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, np.ndarray):
        Image.fromarray(content).save(path)
    elif isinstance(content, bytes):
        path.write_bytes(content)
    else:
        path.write_text("\n".join(content) + "\n")
    return path


def dicom(path, values, patient="X", modality="CT", **tags):
    """One uncompressed frame of `values` (uint8, uint16 or int16); None gives no picture."""
    from pydicom import Dataset, uid
    from pydicom.dataset import FileMetaDataset

    scan = Dataset()
    scan.file_meta = FileMetaDataset()
    scan.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    kinds = {"CT": uid.CTImageStorage, "SR": uid.XRayRadiationDoseSRStorage}
    scan.SOPClassUID = kinds.get(modality, uid.ComputedRadiographyImageStorage)
    scan.SOPInstanceUID = uid.generate_uid(entropy_srcs=[patient, *path.parts[-4:]])
    scan.PatientID, scan.Modality = patient, modality
    if values is not None:
        scan.Rows, scan.Columns = values.shape
        scan.SamplesPerPixel, scan.PhotometricInterpretation = 1, "MONOCHROME2"
        scan.BitsAllocated = scan.BitsStored = 8 * values.itemsize
        scan.HighBit = tags.get("BitsStored", scan.BitsStored) - 1
        scan.PixelRepresentation = int(values.dtype.kind == "i")
        scan.PixelData = values.tobytes()
    for name, value in tags.items():
        if name == "PixelPaddingValue":
            scan.add_new(name, "SS", value)
        else:
            setattr(scan, name, value)
    buffer = io.BytesIO()
    scan.save_as(buffer, enforce_file_format=True)
    return write(path, buffer.getvalue())


def ct(path, hu, patient, window=(-600, 1500), **tags):
    shown = {"WindowCenter": window[0], "WindowWidth": window[1]} if window else {}
    stored = (hu + 1024).astype(np.uint16)
    return dicom(
        path, stored, patient, BitsStored=12, RescaleSlope=1, RescaleIntercept=-1024,
        **shown, **tags,
    )  # fmt: skip


# ---------------------------------------------------------------- folder layouts


@layout
def radiography_database(root):
    """CLASS/{images,masks}, an xlsx for each class. Right: 4 classes, 40 images, no masks."""
    top = root / "COVID-19_Radiography_Dataset"
    for name in ("COVID", "Lung_Opacity", "Normal", "Viral Pneumonia"):
        for n in range(1, 11):
            write(top / name / "images" / f"{name}-{n}.png", grey((name, n)))
            write(top / name / "masks" / f"{name}-{n}.png", np.dstack([mask((name, n))] * 3))
        book = Workbook()
        book.active.append(["FILE NAME", "FORMAT", "SIZE", "URL"])
        for n in range(1, 11):
            book.active.append([f"{name}-{n}", "PNG", "256*256", "none"])
        book.save(top / f"{name}.metadata.xlsx")
    write(top / "README.md.txt", ["A miniature."])
    return root


@layout
def covid_qu_ex(root):
    """The whole download: TASK/TASK/SPLIT/CLASS/{images,lung masks,infection masks}. The infection
    task repeats some pictures of the lung task. Right: classes COVID-19, Non-COVID and Normal, or
    a refusal that says to pick one task folder (the lung one has 48 images). Never the two tasks
    as classes."""
    for task, share in (("Lung Segmentation Data", 1), ("Infection Segmentation Data", 4)):
        for split, count in (("Train", 8), ("Val", 4), ("Test", 4)):
            for name in ("COVID-19", "Non-COVID", "Normal"):
                for n in range(count // share):
                    who, at = (split, name, n), root / task / task / split / name
                    file = f"{name.lower()}_{split.lower()}{n}.png"
                    write(at / "images" / file, grey(who))
                    write(at / "lung masks" / file, mask(who))
                    if share > 1:
                        write(at / "infection masks" / file, mask(who))
    return root


@layout
def masks_by_other_names(root):
    """Three sets, each CLASS/{pictures,masks} under other usual names. Right, for each of the
    three subfolders: 2 classes, 20 images, no masks (or a warning that half of them are masks)."""
    for pictures, masks in (("img", "mask"), ("images", "lung_masks"), ("Images", "Lung_mask")):
        for name in ("COVID", "Normal"):
            for n in range(10):
                at = root / f"{pictures}+{masks}" / name
                write(at / pictures / f"{n}.png", grey((name, n)))
                write(at / masks / f"{n}.png", mask((name, n)))
    return root / "img+mask"


def _kermany(top):
    for split, first, count in (("train", 100, 20), ("val", 200, 1), ("test", 300, 6)):
        for n in range(first, first + count):
            write(top / split / "NORMAL" / f"IM-9{n}-0001.jpeg", grey(("well", n)))
            for view in range(1 if split == "val" else 2):
                file = f"person9{n}_bacteria_{2 * n + view}.jpeg"
                write(top / split / "PNEUMONIA" / file, grey(("ill", n), view))


@layout
def kermany(root):
    """SPLIT/CLASS, patients in the file names, and a tiny val split (16 of 5,856 in the real set).
    Right: 2 classes, 80 images, and a warning that 2 validation images cannot rank trials."""
    _kermany(root / "chest_xray")
    return root / "chest_xray"


@layout
def other_split_names(root):
    """Four sets, each SPLIT/CLASS with other names for the splits. Right, for each subfolder:
    classes COVID and Normal with the given splits, or a refusal. Never a split as a class."""
    for names in (("train_set", "test_set"), ("Training Data", "Testing Data"),
                  ("train", "val", "holdout"), ("fold1", "fold2")):  # fmt: skip
        for split in names:
            for name in ("COVID", "Normal"):
                for n in range(8):
                    at = root / "+".join(names) / split / name
                    write(at / f"{n}.png", grey((split, name, n)))
    return root / "train_set+test_set"


@layout
def chest_ctscan(root):
    """Kaggle's lung cancer CT: train and valid add a stage to the class names, test does not.
    Right: 3 classes after a merge; without one, a refusal that shows the names do not match."""
    stages = {"adenocarcinoma": "_left.lower.lobe_T2_N0_M0_Ib", "normal": "",
              "large.cell.carcinoma": "_left.hilum_T2_N2_M0_IIIa"}  # fmt: skip
    for split in ("train", "valid", "test"):
        for name, stage in stages.items():
            for n in range(5):
                folder = name if split == "test" else name + stage
                write(root / "Data" / split / folder / f"{n:06}.png", grey((split, name, n)))
    return root / "Data"


@layout
def cc_ccii(root):
    """CLASS/PATIENT/SCAN/NNNN.png. Right: 3 classes, 144 images, 24 patients, and no patient in
    two splits."""
    for at, name in enumerate(("CP", "NCP", "Normal")):
        for patient in range(9000 + 10 * at, 9008 + 10 * at):
            for n in range(6):
                write(root / name / str(patient) / str(patient - 4000) / f"{n:04}.png",
                      grey(patient, n))  # fmt: skip
    return root


@layout
def covid_ct_md(root):
    """CLASS/PATIENT/IMnnnn.dcm, here with PatientID set. Right: 3 classes, 144 images, 24 patients
    (from the folders or the tag), and no patient in two splits."""
    for name, prefix in (("COVID-19 Cases", "P"), ("Cap Cases", "cap"), ("Normal Cases", "normal")):
        for patient in (f"{prefix}{900 + n}" for n in range(8)):
            for n in range(6):
                tag = patient.rjust(10, "0")  # equally long, so that file sizes tell nothing
                ct(root / name / patient / f"IM{n:04}.dcm", hounsfield(patient, n), tag)
    return root


@layout
def covid_ctset(root):
    """CLASS/PATIENT/SR_2/IMnnnnn.tif, 16 bits, HU + 1024. The real values run to about 5,000. Here
    every fourth slice has one pixel of 4,500. Right: one scale for all 64 files, so that soft
    tissue is equally bright in each; 16 patients."""
    for name in ("covid", "normal"):
        for patient in (f"patient{900 + n + 50 * (name == 'covid')}" for n in range(8)):
            for n in range(4):
                values = (hounsfield(patient, n) + 1024).astype(np.uint16)
                if n == 3:
                    values[50, 32] = 4500
                write(root / name / patient / "SR_2" / f"IM{n:05}.tif", values)
    return root


@layout
def mosmed(root):
    """studies/CT-n/study_nnnn.nii.gz and masks/. Right: slices grouped by study, or a refusal that
    says NIfTI volumes are not read and what to do."""
    top = root / "COVID19_1110"
    for n in range(8):
        volume = np.dstack([hounsfield(n, z) for z in range(5)]).astype(np.int16)
        content = nibabel.Nifti1Image(volume, np.eye(4)).to_bytes()
        write(top / "studies" / f"CT-{n % 2}" / f"study_{9000 + n}.nii.gz", gzip.compress(content))
    write(top / "masks" / "study_9001_mask.nii.gz", gzip.compress(content))
    return top


@layout
def medmnist(root):
    """One npz of {train,val,test}_{images,labels}. Right: 2 classes and 40 images in the given
    splits, or a refusal that names the format."""
    arrays = {}
    for split, count in (("train", 24), ("val", 8), ("test", 8)):
        arrays[f"{split}_images"] = np.stack(
            [grey((split, n))[4:60:2, 4:60:2] for n in range(count)]
        )
        arrays[f"{split}_labels"] = (np.arange(count, dtype=np.uint8) % 2)[:, None]
    root.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(root / "pneumoniamnist.npz", **arrays)
    return root / "pneumoniamnist.npz"


@layout
def unlabelled_test_folder(root):
    """train/CLASS beside a flat test/. Right: 2 classes, 24 images, a word on the 6 left out."""
    for n in range(24):
        write(root / "train" / ("COVID", "Normal")[n % 2] / f"{n}.png", grey(n))
    for n in range(24, 30):
        write(root / "test" / f"{n}.png", grey(n))
    return root


# ---------------------------------------------------------------- label files


@layout
def covidx_cxr(root):
    """Headerless `patient file label source`, parted by spaces, one file a split. In older releases
    some patient ids hold a space. Right: negative and positive, 32 images, 16 patients, given
    splits; or a refusal that says a header and commas are needed."""
    for split, patients in (("train", range(12)), ("test", range(12, 16))):
        lines = []
        for n in patients:
            for view in range(2):
                file, who = f"case-{n}-{view}.png", f"COVID {900 + n}" if n == 3 else f"A{900 + n}"
                write(root / split / file, grey(n, view))
                lines.append(f"{who} {file} {('negative', 'positive')[n % 2]} source{n % 3}")
        write(root / f"{split}.txt", lines)
    return root / "train.txt"


@layout
def covidx_ct(root):
    """Headerless `file class xmin ymin xmax ymax`, one file a split, all slices in one folder.
    Right: classes 0, 1 and 2, 54 images, given splits; or a refusal as for covidx_cxr."""
    for at, split in enumerate(("train", "val", "test")):
        lines = []
        for n in range(900 + 6 * at, 906 + 6 * at):
            for view in range(3):
                file = f"{('Normal', 'CP', 'NCP')[n % 3]}_{n}_{n + 4000}_{view:04}.png"
                write(root / "3A_images" / file, grey(n, view))
                lines.append(f"{file} {n % 3} 2 6 61 58")
        write(root / f"{split}_COVIDx_CT-3A.txt", lines)
    return root / "train_COVIDx_CT-3A.txt"


@layout
def rsna_pneumonia(root):
    """A row for each box, ids without `.dcm`. Right: classes 0 and 1, 12 images each (not 36 rows),
    24 patients. with_extension.csv is the same after a user adds a path column."""
    lines = []
    for n in range(24):
        who = f"0000{n:04x}-aaaa-4bbb-8ccc-000000000000"
        dicom(root / "stage_2_train_images" / f"{who}.dcm", grey(n), who, "CR")
        lines += [f"{who},{x}.0,20.0,12.0,18.0,1" for x in (10, 40)] if n % 2 else [f"{who},,,,,0"]
    for n in range(24, 30):
        dicom(root / "stage_2_test_images" / f"test{n}.dcm", grey(n), f"test{n}", "CR")
    header = "patientId,x,y,width,height,Target"
    paths = [f"stage_2_train_images/{line.split(',')[0]}.dcm,{line}" for line in lines]
    write(root / "with_extension.csv", [f"path,{header}", *paths])
    return write(root / "stage_2_train_labels.csv", [header, *lines])


@layout
def siim_covid(root):
    """One-hot columns by study, DICOM in train/STUDY/SERIES. Right: 4 classes of 6 images, or a
    refusal. The folder alone has no classes: never 24 studies as classes."""
    studies = ["id,Negative for Pneumonia,Typical Appearance,Indeterminate Appearance,"
               "Atypical Appearance"]  # fmt: skip
    for n in range(24):
        study = f"aa{n:010x}"
        dicom(root / "train" / study / f"bb{n:010x}" / f"cc{n:010x}.dcm", grey(n), f"p{n}", "CR")
        studies.append(f"{study}_study," + ",".join(str(int(n % 4 == c)) for c in range(4)))
    return write(root / "train_study_level.csv", studies)


@layout
def nih_chestxray14(root):
    """Labels joined by `|`, pictures in images_001/images and so on. Right, with a merge of
    *Effusion* against the rest: 24 and 24 images, 24 patients. Without a merge, a warning that the
    labels are lists. The folder alone: never images_001 as a class."""
    findings = ["No Finding", "Effusion", "Infiltration", "Effusion|Infiltration"]
    lines = [
        "Image Index,Finding Labels,Follow-up #,Patient ID,Patient Age,Patient Gender,"
        "View Position,OriginalImage[Width,Height],OriginalImagePixelSpacing[x,y],"
    ]
    for n in range(24):
        for view in range(2):
            file = f"{90000 + n:08}_{view:03}.png"
            write(root / f"images_{n // 8 + 1:03}" / "images" / file, grey(n, view))
            lines.append(f"{file},{findings[n % 4]},{view},{90000 + n},50,F,PA,64,64,0.1,0.1,")
    return write(root / "Data_Entry_2017.csv", lines)


@layout
def chexpert(root):
    """A column for each finding: 1.0, 0.0, -1.0 (unsure) or blank (not mentioned, by custom
    negative). Paths start above the file and hold the patient. Right, for Pleural Effusion: 72
    images of 24 patients, none in two splits, and a way to make blank a class."""
    top = root / "CheXpert-v1.0-small"
    lines = [
        "Path,Sex,Age,Frontal/Lateral,AP/PA,No Finding,Enlarged Cardiomediastinum,"
        "Cardiomegaly,Lung Opacity,Lung Lesion,Edema,"
        "Consolidation,Pneumonia,Atelectasis,Pneumothorax,"
        "Pleural Effusion,Pleural Other,Fracture,Support Devices"
    ]
    for n in range(24):
        for study in (1, 2, 3):
            path = f"{top.name}/train/patient{90000 + n}/study{study}/view1_frontal.jpg"
            write(root / path, grey(n, study))
            effusion = ("1.0", "0.0", "-1.0", "")[n % 4]
            lines.append(f"{path},Female,50,Frontal,AP,,,,,,,,,,0.0,{effusion},,,1.0")
    return write(top / "train.csv", lines)


@layout
def manifest_with_split_in_paths(root):
    """`path,label`, where the paths are SPLIT/CLASS/file. Right: the 8 pictures under test/ are the
    test split, as when the folder is given; or a warning that the splits are drawn anew."""
    lines = ["path,label"]
    for n in range(32):
        name = ("COVID", "Normal")[n % 2]
        path = f"{'train' if n < 24 else 'test'}/{name}/{n}.png"
        write(root / path, grey(n))
        lines.append(f"{path},{name}")
    return write(root / "labels.csv", lines)


@layout
def kaggle_train_csv(root):
    """train.csv of `id,label` without extensions, flat train/ and test/. Right: 2 classes and 24
    images."""
    for n in range(30):
        write(root / ("train" if n < 24 else "test") / f"im{n}.png", grey(n))
    write(root / "sample_submission.csv", ["id,label", *(f"im{n},0" for n in range(24, 30))])
    return write(root / "train.csv", ["id,label", *(f"im{n},{n % 2}" for n in range(24))])


@layout
def plain_manifest(root):
    """The documented form. Right: 2 classes, 12 images, 6 patients, given splits."""
    lines = ["filename,finding,patient_id,split"]
    for n in range(12):
        write(root / "images" / f"scan{n}.png", grey(n // 2, n))
        split = ("train", "val", "test")[n // 4]
        lines.append(f"scan{n}.png,{('COVID', 'Normal')[n // 2 % 2]},{1001 + n // 2},{split}")
    return write(root / "manifest.csv", lines)


# ---------------------------------------------------------------- DICOM situations


@layout
def ct_mixed_windows(root):
    """Both classes hold the same kind of chest in HU. One was stored with the lung window first,
    the other with the soft-tissue one. Right: equal HU give equal grey, or the audit warns."""
    for name, window in (
        ("covid", ([-600, 40], [1500, 350])),
        ("normal", ([40, -600], [350, 1500])),
    ):
        for n in range(15):
            who = f"{name[0]}{n:02}"
            ct(root / name / f"{n:02}.dcm", hounsfield(who), who, window)
    return root


@layout
def ct_without_window(root):
    """One slice in HU, stored in six lawful ways without a window. Right: six equal pictures
    (the corner pixel and the one metal pixel aside)."""
    hu = hounsfield("same").round()
    y, x = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    shifted = {"RescaleSlope": 1, "RescaleIntercept": -1024}
    ct(root / "a" / "unsigned12.dcm", hu, "S", None)
    dicom(root / "a" / "signed_shifted.dcm", (hu + 1024).astype(np.int16), **shifted)
    padded = np.where(x**2 + y**2 > 1, -2000, hu + 1024).astype(np.int16)
    dicom(root / "a" / "signed_padded.dcm", padded, PixelPaddingValue=-2000, **shifted)
    dicom(root / "b" / "signed_hu.dcm", hu.astype(np.int16), RescaleSlope=1, RescaleIntercept=0)
    stored = (hu + 8192).astype(np.uint16)
    dicom(root / "b" / "unsigned16_offset.dcm", stored, RescaleSlope=1, RescaleIntercept=-8192)
    hu[50, 32] = 3500
    dicom(root / "b" / "unsigned16_metal.dcm", (hu + 1024).astype(np.uint16), **shifted)
    return root


@layout
def odd_windows(root):
    """Right: zero_width is shown as if it had no window, and not black; sigmoid follows its
    VOILUTFunction; functional_groups takes the rescale and lung window from its shared groups."""
    from pydicom import Dataset

    deep = grey("odd").astype(np.uint16) * 16
    dicom(root / "a/zero_width.dcm", deep, "X", "DX", BitsStored=12, WindowCenter=0, WindowWidth=0)
    dicom(root / "a/sigmoid.dcm", deep, "X", "DX", BitsStored=12, WindowCenter=1500,
          WindowWidth=1500, VOILUTFunction="SIGMOID")  # fmt: skip
    groups, rescale, window = Dataset(), Dataset(), Dataset()
    rescale.RescaleSlope, rescale.RescaleIntercept = 1, -1024
    window.WindowCenter, window.WindowWidth = -600, 1500
    groups.PixelValueTransformationSequence, groups.FrameVOILUTSequence = [rescale], [window]
    dicom(root / "b/functional_groups.dcm", (hounsfield("odd") + 1024).astype(np.uint16),
          NumberOfFrames=1, SharedFunctionalGroupsSequence=[groups])  # fmt: skip
    return root


@layout
def pacs_export(root):
    """CLASS/PATIENT/{DICOMDIR, DICOM/..., viewer files}: 3 axial slices with no extension, a scout,
    and a dose report with no picture. Right: 36 slices of 12 patients; the rest left out, with a
    word."""
    for name in ("covid", "normal"):
        for who in (f"{name[0]}{n}" for n in range(6)):
            at = root / name / who
            write(at / "DICOMDIR", bytes(128) + b"DICM")
            write(at / "AUTORUN.INF", ["[autorun]"])
            for n in range(3):
                ct(at / "DICOM/ST000001/SE000002" / f"IM{n:06}", hounsfield(who, n), who,
                   ImageType=["ORIGINAL", "PRIMARY", "AXIAL"])  # fmt: skip
            ct(at / "DICOM/ST000001/SE000001/IM000000", hounsfield(who, "scout").T.copy(), who,
               ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])  # fmt: skip
            dicom(at / "DICOM/ST000001/SE000501/IM000000", None, who, "SR")
    return root
