package controller_test

import (
	"encoding/json"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"meshflow/internal/testenv"
)

const release1 = "testdata/release-1/"

// A releasedBackup is a backup from testdata. It also says what the data directory of the same name holds.
type releasedBackup struct {
	text     []byte
	Files    map[string]string
	Settings map[string]string
}

func readReleasedBackup(t *testing.T, name string) (backup releasedBackup) {
	text, err := os.ReadFile(release1 + name + ".json")
	testenv.Check(t, err)
	testenv.Check(t, json.Unmarshal(text, &backup))
	backup.text = text
	return backup
}

func unpackReleased(t *testing.T, name string) (dir string) {
	dir = t.TempDir()
	testenv.Check(t, exec.Command("tar", "--no-same-owner", "-xzf", release1+name+".tar.gz", "-C", dir).Run())
	return dir
}

// wantSettingsInEffect looks for every stored field in the answers that come from the core, not from the store.
// members is the number of controllers in the cluster, or 0 for a standalone one.
func wantSettingsInEffect(p process, backup releasedBackup, members int) {
	p.call("GET", "status", "", `"id":"`+strings.TrimSpace(backup.Files["id"])+`"`)
	for key, stored := range backup.Settings {
		switch kind, _, _ := strings.Cut(key, "/"); kind {
		case "metric":
			p.call("GET", key, "", `"metric":"`+stored+`"`)
		case "duties", "assignments":
			if members > 1 || members == 1 && kind == "assignments" { // only a cluster shows them, and duties only of its members
				p.call("GET", "cluster", "", strings.Trim(stored, "{}"))
			}
		default:
			var want, got map[string]any
			testenv.Check(p, json.Unmarshal([]byte(stored), &want))
			testenv.Check(p, json.Unmarshal([]byte(p.call("GET", key, "")), &got))
			for field := range want {
				if !reflect.DeepEqual(got[field], want[field]) {
					p.Errorf("%s: %s is %v, want %v", key, field, got[field], want[field])
				}
			}
		}
	}
}

// wantSameBytesWritten sets the settings again, so that today's code encodes them, and compares a new backup with the released one.
func wantSameBytesWritten(p process, backup releasedBackup, clustered bool) {
	for key, stored := range backup.Settings {
		switch kind, id, _ := strings.Cut(key, "/"); kind {
		case "reservations", "assignments": // they are admitted only while their routers are connected
		case "metric":
			p.call("PUT", key, `{"metric":"`+stored+`"}`)
		case "duties":
			if clustered {
				p.awaitChange("cluster/controllers/"+id, stored, http.StatusOK)
			}
		default:
			p.call("PUT", key, stored)
		}
	}
	path := filepath.Join(p.TempDir(), "backup.json")
	testenv.Check(p, command(p.T, "backup", "--data-dir", p.dir, "--http", strings.TrimPrefix(p.url, "http://"), path).Run())
	got, err := os.ReadFile(path)
	testenv.Check(p, err)
	if string(got) != string(backup.text) {
		p.Errorf("the backup is:\n%s\nwant:\n%s", got, backup.text)
	}
}

func TestAReleasedDataDirectoryOpensWhole(t *testing.T) {
	t.Parallel()
	backup := readReleasedBackup(t, "standalone")
	p := start(t, unpackReleased(t, "standalone"), "--listen", "pssl:0")
	wantSettingsInEffect(p, backup, 0)
	wantSameBytesWritten(p, backup, false)
}

func TestAReleasedBackupRestoresWhole(t *testing.T) {
	t.Parallel()
	backup := readReleasedBackup(t, "standalone")
	dir := t.TempDir()
	testenv.Check(t, command(t, "restore", "--data-dir", dir, release1+"standalone.json").Run())
	p := start(t, dir, "--listen", "pssl:0")
	wantSettingsInEffect(p, backup, 0)
	wantSameBytesWritten(p, backup, false)
}

// rerunInNamespace runs the calling test in a process with a network namespace of its own. It returns false in that process.
func rerunInNamespace(t *testing.T) bool {
	const inside = "MESHFLOW_TEST_IN_NAMESPACE"
	if os.Getenv(inside) != "" {
		return false
	}
	testenv.Root(t)
	t.Parallel()
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), inside+"=1")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	testenv.Check(t, testenv.QuietNamespace(t).Do(cmd.Run))
	return true
}

func TestAReleasedClusterOpensWhole(t *testing.T) {
	if rerunInNamespace(t) { // the member dials its peer's address in the mesh
		return
	}
	backup := readReleasedBackup(t, "cluster")
	restored := t.TempDir()
	testenv.Check(t, command(t, "restore", "--data-dir", restored, release1+"cluster.json").Run())
	for dir, members := range map[string]int{unpackReleased(t, "cluster"): 2, restored: 1} {
		p := start(t, dir, "--cluster-address", ownAddress())
		p.await("settings", func(answer string) bool { // a cluster reads and imports them in the background
			var got releasedBackup
			return json.Unmarshal([]byte(answer), &got) == nil && len(got.Settings) == len(backup.Settings)
		})
		p.awaitCount(`"store":"voter"`, 1)
		p.awaitCount(`"store":"learner"`, members-1)
		wantSettingsInEffect(p, backup, members)
		wantSameBytesWritten(p, backup, true)
		p.kill()
	}
}
