package cli

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/datadir"
	"meshflow/internal/textfile"
)

// This file has the commands that change keys through a running controller.

func revoke(cmd *cobra.Command, c client, names []string) error {
	out := cmd.OutOrStdout()
	var unknown []string
	for at, name := range names {
		var result api.Revocation
		if err := c.call(cmd.Context(), http.MethodPut, "revocations/"+name, nil, &result); err != nil {
			return err
		}
		switch {
		case len(result.Addresses) > 0:
			fmt.Fprintf(out, "The router %s, at %v, is revoked.\n", name, result.Addresses[0])
		case result.Renewal == nil:
			unknown = append(unknown, name)
		}
		if result.Renewal == nil {
			continue
		}
		fmt.Fprintf(out, "The controller %s is revoked.\n", name)
		printRenewal(out, *result.Renewal)
		if rest := names[at+1:]; len(rest) > 0 {
			return fmt.Errorf("not yet revoked: %s; run the command again once the controllers are back", strings.Join(rest, " "))
		}
	}
	if len(unknown) > 0 {
		return fmt.Errorf("revoked, but never seen by this controller, so check the spelling: %s", strings.Join(unknown, " "))
	}
	fmt.Fprintln(out, "If the mesh has a key, change it now with `meshflow-controller rekey FILE`.")
	return nil
}

func renew(cmd *cobra.Command, c client) error {
	var result api.Renewal
	err := c.call(cmd.Context(), http.MethodPost, "renewal", nil, &result)
	if err == nil {
		printRenewal(cmd.OutOrStdout(), result)
	}
	return err
}

func printRenewal(out io.Writer, r api.Renewal) {
	fmt.Fprintf(out, "These controllers restart with new keys and a new token: %s\n", strings.Join(r.Controllers, " "))
	if len(r.LeftOut) > 0 {
		fmt.Fprintf(out, "These are not alive, and must be removed and added again: %s\n", strings.Join(r.LeftOut, " "))
	}
	fmt.Fprintf(out, "Routers get a new certificate when they connect, and then trust only %s.\n", r.Pin)
	fmt.Fprintln(out, "Make a new backup. Named tokens stay valid, and clients of --https need the new authority.crt.")
}

func rekeyCommand() *cobra.Command {
	var dataDir, address string
	var force bool
	cmd := &cobra.Command{
		Use: "rekey FILE", Short: "Hand a new mesh key to all routers that are not revoked, and retire the old one",
		Long: "Hand a new mesh key to all routers that are not revoked, and retire the old one.\n\n" +
			"The key is the one in FILE, which is made if it does not exist. Keep it for routers that join later.\n" +
			"If the change would strand a router, the command names it and stops. Run it again with the same FILE.",
		Example: "  meshflow-controller rekey 2027.key",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("name the file for the new key, as in `meshflow-controller rekey new.key`")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := newClient(dataDir, address)
			if err != nil {
				return err
			}
			key, isReused, err := readOrMakeKey(args[0])
			if err != nil {
				return err
			}
			return handOut(cmd, c, map[string]any{"key": key, "reused": isReused, "force": force})
		},
	}
	dataDirFlag(cmd, &dataDir)
	httpFlag(cmd, &address)
	cmd.Flags().BoolVar(&force, "force", false, "go on although that strands the routers that are named")
	return cmd
}

func readOrMakeKey(path string) (key string, existed bool, _ error) {
	text, err := textfile.Read(path, 1<<10)
	if errors.Is(err, fs.ErrNotExist) {
		text = []byte(rand.Text() + rand.Text() + "\n")
		return string(text), false, datadir.Create(path, text)
	}
	return string(text), true, err
}

func handOut(cmd *cobra.Command, c client, request map[string]any) error {
	var result api.KeyChange
	err := c.call(cmd.Context(), http.MethodPost, "mesh-key", request, &result)
	for _, r := range result.LeftOut {
		fmt.Fprintf(cmd.OutOrStdout(), "%s: %q\n", strings.TrimSpace(fmt.Sprint(r.Address, " ", r.Name)), r.Reason)
	}
	if err != nil && len(result.LeftOut) > 0 {
		return fmt.Errorf("%s: bring those back or revoke them, and run this again; or leave them out with --force", result.Error)
	}
	if err == nil {
		fmt.Fprintf(cmd.OutOrStdout(), "Routers that now have only the new key: %d.\n", result.Routers)
	}
	return err
}
