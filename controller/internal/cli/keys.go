package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"

	"github.com/spf13/cobra"

	"meshflow/controller/internal/datadir"
)

// The name of a router becomes part of file names and of a command line.
var routerNamePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$`)

func keysCommand() *cobra.Command {
	var dataDir, out, address string
	var controllers, revoking, renewing bool
	cmd := &cobra.Command{
		Use: "keys NAME...", Short: "Make a certificate and a key for each named router, or revoke them",
		Long: "Make a certificate and a key for each named router, and print the flags that it needs.\n\n" +
			"They are signed by the authority in the data directory, which is made on first use.\nThe controller may be running.",
		Example: "  meshflow-controller keys roof tower\n  meshflow-controller keys --controller north south\n" +
			"  meshflow-controller keys --revoke roof",
		Args: func(_ *cobra.Command, names []string) error {
			if renewing && len(names) > 0 {
				return errors.New("--renew is for all controllers and routers, and takes no name")
			}
			if len(names) == 0 && !renewing {
				return errors.New("name the routers that need keys, as in `meshflow-controller keys roof`")
			}
			for _, name := range names {
				if !routerNamePattern.MatchString(name) {
					return fmt.Errorf("%q is no router name: use up to 64 letters, digits, ., - and _", name)
				}
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, names []string) error {
			if revoking || renewing {
				c, err := newClient(dataDir, address)
				switch {
				case err != nil:
					return err
				case renewing:
					return renew(cmd, c)
				}
				return revoke(cmd, c, names)
			}
			dir, err := datadir.Open(dataDir)
			if err != nil {
				return err
			}
			if controllers {
				return prepareControllers(cmd, dir, out, names)
			}
			keys, err := dir.Keyring()
			if err != nil {
				return err
			}
			for _, name := range names {
				base := filepath.Join(out, name)
				if err := writeKeys(dir, name, base); err != nil {
					return err
				}
				fmt.Fprintf(cmd.ErrOrStderr(), "Copy %[1]s.pem and %[1]s.key to the router, and add to its `meshflow run`:\n", base)
				fmt.Fprintf(cmd.OutOrStdout(), "--tls-cert %[1]s.pem --tls-key %[1]s.key --tls-pin %s\n", base, keys.Pin())
			}
			return nil
		},
	}
	dataDirFlag(cmd, &dataDir)
	cmd.Flags().StringVar(&out, "out", ".", "write NAME.pem and NAME.key into this `DIR`")
	cmd.Flags().BoolVar(&controllers, "controller", false, "make a data directory NAME for a further controller of the cluster instead")
	cmd.Flags().BoolVar(&revoking, "revoke", false, "shut the routers or controllers of these names out of the running controllers instead")
	cmd.Flags().BoolVar(&renewing, "renew", false, "replace the running controllers' keys and token, and renew all routers' certificates")
	httpFlag(cmd, &address)
	cmd.MarkFlagsMutuallyExclusive("revoke", "renew")
	cmd.MarkFlagsMutuallyExclusive("controller", "renew")
	return cmd
}

// prepareControllers makes a data directory under out for each further controller of the cluster.
func prepareControllers(cmd *cobra.Command, dir datadir.Dir, out string, names []string) error {
	wasStandalone := !dir.Clustered()
	for _, name := range names {
		path := filepath.Join(out, name)
		if err := dir.PrepareJoiner(path); err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Move %s to that controller's machine, as its data directory.\n", path)
	}
	if wasStandalone {
		fmt.Fprintln(cmd.OutOrStdout(), "If this controller is running, restart it: it then lets the others join.")
	}
	return nil
}

func writeKeys(dir datadir.Dir, name, base string) error {
	certificate, key, err := dir.IssueRouter(name)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(base), 0o700); err != nil {
		return err
	}
	err = datadir.Create(base+".key", key)
	if err == nil {
		err = datadir.Create(base+".pem", certificate)
		if err != nil {
			_ = os.Remove(base + ".key") // a key without its certificate is useless
		}
	}
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%[1]s.key or %[1]s.pem exists: remove both to make new ones", base)
	}
	return err
}
