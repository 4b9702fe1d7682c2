package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/spf13/cobra"

	"meshflow/controller/internal/datadir"
)

func oneFile(_ *cobra.Command, args []string) error {
	if len(args) != 1 {
		return errors.New("name the backup's file, and nothing else")
	}
	return nil
}

func backupCommand() *cobra.Command {
	var dataDir, address string
	cmd := &cobra.Command{
		Use: "backup FILE", Short: "Write the running controller's settings, id, token and keys to a file", Args: oneFile,
		Example: "  meshflow-controller backup mesh.json",
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := newClient(dataDir, address)
			if err != nil {
				return err
			}
			dir, err1 := datadir.Open(dataDir)
			id, err2 := dir.ID()
			text, err3 := c.send(cmd.Context(), http.MethodGet, "settings", nil)
			var answer struct {
				ID       string
				Settings map[string]string
			}
			if err := cmp.Or(err1, err2, err3, json.Unmarshal(text, &answer)); err != nil {
				return err
			} else if answer.ID != formatID(id) {
				return fmt.Errorf("the controller at %s does not use %s: check --http and --data-dir", address, dataDir)
			} else if err := dir.Backup(args[0], answer.Settings); err != nil {
				return err
			}
			const done = "Settings saved: %d. %s also holds the controller's keys, so keep it secret.\n"
			fmt.Fprintf(cmd.OutOrStdout(), done, len(answer.Settings), args[0])
			return nil
		},
	}
	dataDirFlag(cmd, &dataDir)
	httpFlag(cmd, &address)
	return cmd
}

func restoreCommand() *cobra.Command {
	var dataDir string
	cmd := &cobra.Command{
		Use: "restore FILE", Short: "Make a new data directory from a backup", Args: oneFile,
		Example: "  meshflow-controller restore mesh.json",
		RunE: func(cmd *cobra.Command, args []string) error {
			settings, err := datadir.Restore(args[0], dataDir)
			if err == nil {
				const done = "Settings restored: %d. They take effect when a controller runs with %s.\n"
				fmt.Fprintf(cmd.OutOrStdout(), done, settings, dataDir)
			}
			return err
		},
	}
	dataDirFlag(cmd, &dataDir)
	return cmd
}
