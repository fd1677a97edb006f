import gzip
import io
import resource
import stat
import tarfile
import zipfile

import pytest
from support import finish, start, tar


def zip_with(name, blocks=1, mode=stat.S_IFREG, method=zipfile.ZIP_DEFLATED):
    buffer, entry = io.BytesIO(), zipfile.ZipInfo(name)
    entry.external_attr, entry.compress_type = mode << 16, method
    with zipfile.ZipFile(buffer, "w") as archive, archive.open(entry, "w") as file:
        for _ in range(blocks):
            file.write(bytes(1 << 20))
    return buffer.getvalue()


def tar_with(kind, size=0):
    """One header, and as many zeros as it claims, in members of gzip that repeat."""
    entry = tarfile.TarInfo("ant/a.png")
    entry.type, entry.linkname, entry.size = kind, "../../outside.txt", size
    return gzip.compress(entry.tobuf(tarfile.USTAR_FORMAT)) + gzip.compress(bytes(1 << 20)) * (1 + (size >> 20))


ARCHIVES = {
    "up.zip": (lambda: zip_with("../../../../outside.txt"), "not a plain file inside"),
    "backslashes.zip": (lambda: zip_with("..\\..\\outside.txt"), "not a plain file inside"),
    "link.zip": (lambda: zip_with("ant/a.png", mode=stat.S_IFLNK), "not a plain file inside"),
    "bomb.zip": (lambda: zip_with("ant/a.png", 300), "limit of 0.27 GB"),
    "bzip2.zip": (lambda: zip_with("ant/a.png", method=zipfile.ZIP_BZIP2), "another method"),
    "up.tar.gz": (lambda: tar({"a/../../../../../outside.txt": b"x"}), "not a plain file inside"),
    "link.tar.gz": (lambda: tar_with(tarfile.SYMTYPE), "not a plain file inside"),
    "hard.tar.gz": (lambda: tar_with(tarfile.LNKTYPE), "not a plain file inside"),
    "bomb.tar.gz": (lambda: tar_with(tarfile.REGTYPE, 4 << 30), "files.max_unpacked_gb"),
    "header.tar.gz": (lambda: tar_with(tarfile.XHDTYPE, 4 << 30), "headers is too large"),
}


@pytest.mark.parametrize("name", ARCHIVES)
@pytest.mark.slow
def test_a_bad_archive_is_refused_in_little_memory_and_leaves_nothing(tmp_path, name):
    make, message = ARCHIVES[name]
    (tmp_path / name).write_bytes(make())

    def capped():
        resource.setrlimit(resource.RLIMIT_DATA, (1 << 29,) * 2)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 22,) * 2)

    outcome = finish(start("train", "data=folder", f"data.root={name}", preexec_fn=capped))
    assert (outcome.status, "Traceback" in outcome.err) == (1, False)
    assert message in outcome.err
    assert [path.name for path in tmp_path.rglob("*") if path.is_file() and path.suffix != ".lock"] == [name]
