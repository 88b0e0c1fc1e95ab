package ces

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"customeredge/ces/internal/backup"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/state"
	"customeredge/internal/admin"
	"customeredge/internal/terminal"
)

// Backup returns one file with the site's config, the files that it names, its keys and
// its state. The gateway may be running or not. The file holds secrets.
func Backup(ctx context.Context, o Options) ([]byte, error) {
	cfg, bundle, err := config.LoadBundle(o.ConfigFile, o.specs())
	if err != nil {
		return nil, err
	}
	image, err := readState(ctx, cfg)
	if err != nil {
		return nil, err
	}
	if image.Key == nil {
		return nil, fmt.Errorf("%s has no key, so there is no site to back up", cfg.StateDir)
	}
	file, err := backup.Archive{Made: time.Now(), Config: bundle, State: image}.Encode()
	if err != nil {
		return nil, err
	}
	// Read it back, so that a bad backup fails now and not when it is needed.
	a, err := backup.Decode(bytes.NewReader(file))
	if err == nil {
		_, _, err = a.Config.Parse(o.ConfigFile, o.specs())
	}
	if err != nil {
		return nil, fmt.Errorf("this backup could not be restored: %w", err)
	}
	return file, nil
}

func readState(ctx context.Context, cfg *config.Config) (state.Image, error) {
	records, err := admin.Client(cfg.ControlSocket).Records(ctx)
	switch {
	case errors.Is(err, admin.ErrNotRunning):
		return state.Read(cfg.StateDir)
	case err != nil:
		return state.Image{}, fmt.Errorf("%w\nif it is an older release, stop it for the backup", err)
	}
	image, err := state.ReadKeys(cfg.StateDir)
	for _, r := range records {
		image.Records = append(image.Records, state.Record(r))
	}
	return image, err
}

func (a api) Records() ([]admin.Record, error) { return recordsOf(a.g.store) }

func recordsOf(store *state.Store) ([]admin.Record, error) {
	records, err := store.Records()
	list := make([]admin.Record, len(records))
	for i, r := range records {
		list[i] = admin.Record(r)
	}
	return list, err
}

// RestoreOptions say what [Restore] may do.
type RestoreOptions struct {
	Replace    bool // a config, files, keys or state that exist
	KeepConfig bool // restore only keys and state, for the config that is there
	Anywhere   bool // write the files that the config names outside its directory too
}

// Restore puts back a file from [Backup], with its config at o.ConfigFile. It changes nothing
// if the file is damaged or a gateway is running. It returns, for people to read, what it wrote and
// what in the config does not fit this machine.
func Restore(o Options, file io.Reader, r RestoreOptions) (string, error) {
	a, err := backup.Decode(file)
	if err != nil {
		return "", err
	}
	cfg, wrote, err := a.Restore(backup.Target{ConfigFile: o.ConfigFile, ALGs: o.specs(), Replace: r.Replace, KeepConfig: r.KeepConfig, Anywhere: r.Anywhere})
	if err != nil {
		return "", err
	}
	var report strings.Builder
	fmt.Fprintf(&report, "Restored %s as it was at %s:\n", cfg.Zone, a.Made.Local().Format(time.DateTime))
	for _, path := range wrote {
		fmt.Fprintf(&report, "  %s\n", terminal.Quote(path))
	}
	if _, _, err := check(o); err != nil {
		fmt.Fprintf(&report, "\nThe config does not fit this machine yet:\n%s\n\n", terminal.Scrub(err.Error()))
		report.WriteString(`If the interfaces have other names here, change each "interface" in the config. Keep the names
of the realms, by which the state knows them. "ces check" says when it fits.
`)
	}
	next := `If the backup is from another router, turn that one off. Then run "systemctl enable --now ces".`
	if cfg.Standby != nil {
		next = `Next run "ces standby init", and the commands that it prints. Leave the pair's other router on.`
	}
	fmt.Fprintf(&report, "\n%s\n", next)
	return report.String(), nil
}
