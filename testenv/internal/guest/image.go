package guest

import (
	"context"
	"crypto/sha256"
	"embed"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

//go:embed recipe
var recipe embed.FS

// kernels names the Debian package that leads to each kernel.
var kernels = []string{"6.1=linux-image-amd64", "6.12=linux-image-6.12-amd64"}

// An image is a directory with what recipe/build writes.
type image string

func (i image) disk() string                 { return filepath.Join(string(i), "root.img") }
func (i image) kernel(version string) string { return filepath.Join(string(i), "vmlinuz-"+version) }
func (i image) initrd(version string) string { return filepath.Join(string(i), "initrd-"+version) }

// cachedImage returns the image of this recipe, and builds it if the user's
// cache has none.
func cachedImage(ctx context.Context) (image, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	cache = filepath.Join(cache, "ces-guest")
	if err := os.MkdirAll(cache, 0o755); err != nil {
		return "", err
	}
	// Another clone may be building too.
	lock, err := os.Open(cache)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", os.NewSyscallError("flock", err)
	}
	key, err := recipeKey()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, key)
	if _, err := os.Stat(dir); err == nil {
		return image(dir), nil
	}
	// The directory gets its name last, so nobody finds half an image.
	work := filepath.Join(cache, "unfinished")
	if err := build(ctx, work); err != nil {
		return "", fmt.Errorf("build the guest's image: %w", err)
	}
	return image(dir), os.Rename(work, dir)
}

func recipeKey() (string, error) {
	sum := sha256.New()
	fmt.Fprintln(sum, kernels)
	err := fs.WalkDir(recipe, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		text, err := recipe.ReadFile(path)
		fmt.Fprintf(sum, "%q %q\n", path, text)
		return err
	})
	return fmt.Sprintf("%.8x", sum.Sum(nil)), err
}

func build(ctx context.Context, dir string) error {
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	if err := os.CopyFS(dir, recipe); err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, "sh", append([]string{filepath.Join(dir, "recipe", "build"), dir}, kernels...)...)
	// However the build ends, its processes and their mounts end with it.
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWPID, Unshareflags: unix.CLONE_NEWNS}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%w\n%s", err, out)
	}
	return nil
}
