package controller_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"meshflow/internal/testenv"
)

var lastAddress atomic.Int32

// ownAddress returns one on loopback, since the store's ports are fixed.
func ownAddress() string {
	return fmt.Sprintf("127.%d.%d.%d", 1+os.Getpid()>>8%250, os.Getpid()%256, lastAddress.Add(1))
}

func (p process) await(path string, check func(answer string) bool) {
	p.Helper()
	testenv.Eventually(p, func() error {
		if _, answer := p.try("GET", path, ""); !check(answer) {
			return errors.New(answer)
		}
		return nil
	})
}

func (p process) awaitCount(part string, want int) {
	p.Helper()
	p.await("cluster", func(answer string) bool { return strings.Count(answer, part) == want })
}

func (p process) awaitChange(path, body string, status int) (answer string) {
	p.Helper()
	testenv.Eventually(p, func() error {
		var got int
		got, answer = p.try("PUT", path, body)
		if got != status {
			return fmt.Errorf("%d %s", got, answer)
		}
		return nil
	})
	return answer
}

func (p process) id() string {
	return regexp.MustCompile(`"id":"(\w+)"`).FindStringSubmatch(p.call("GET", "status", ""))[1]
}

func (p process) kill() {
	testenv.Check(p, p.cmd.Process.Kill())
	_ = p.cmd.Wait()
}

func TestAControllerThatWasAloneFoundsAClusterThatOutlivesIt(t *testing.T) {
	if testing.Short() {
		t.Skip("takes too long for -short")
	}
	t.Parallel()
	base := t.TempDir()
	first := start(t, filepath.Join(base, "0"))
	first.call("PUT", "metric", `{"metric":"hops"}`)
	testenv.Check(t, command(t, "keys", "--data-dir", first.dir, "--out", base, "--controller", "1", "2", "3").Run())
	first.kill()

	addresses := []string{ownAddress(), ownAddress(), ownAddress(), ownAddress()}
	run := func(i int, flags ...string) process {
		return start(t, filepath.Join(base, fmt.Sprint(i)), append(flags, "--cluster-address", addresses[i])...)
	}
	all := []process{run(0), run(1, "--join", addresses[0]), run(2, "--join", addresses[0])}
	all[2].awaitCount(`"voter"`, 3)
	all[1].awaitCount(`"voter"`, 3)
	spare := run(3, "--join", addresses[1])
	spare.awaitCount(`"alive":true`, 4)
	spare.call("GET", "metric", "", "hops")
	spare.call("PUT", "watches/kept", `{"kind":"router","router":"10.0.0.1"}`)
	spare.call("GET", "cluster", "", `"store":"client"`)

	// Without a quorum a member is readable, even after a restart, and refuses changes.
	founder := all[0].id()
	all[1].await("watches", func(answer string) bool { return strings.Contains(answer, "kept") })
	all[0].kill()
	all[2].kill()
	testenv.Check(t, all[1].cmd.Process.Signal(syscall.SIGTERM))
	testenv.Check(t, all[1].cmd.Wait())
	all[1] = run(1)
	all[1].await("watches", func(answer string) bool { return strings.Contains(answer, "kept") })
	wantParts(t, all[1].awaitChange("metric", `{"metric":"delay"}`, 503), "no quorum")

	// The spare takes the vote of one that is removed while it is down, and that one stays away.
	all[2] = run(2)
	all[1].awaitChange("cluster/controllers/"+founder, `{"duty":"removed"}`, 200)
	spare.await("cluster", func(answer string) bool {
		return !strings.Contains(answer, founder) && strings.Count(answer, `"voter"`) == 3
	})
	testenv.Check(t, run(0).cmd.Wait())
	spare.call("GET", "metric", "", "hops")
}

func TestAClusterAdmitsNoControllerOfAnother(t *testing.T) {
	t.Parallel()
	address, other := ownAddress(), t.TempDir()
	ours := start(t, t.TempDir(), "--cluster", "--cluster-address", address)
	ours.awaitCount(`"quorum":true`, 1)
	testenv.Check(t, command(t, "keys", "--data-dir", t.TempDir(), "--out", other, "--controller", "x").Run())
	outsider := start(t, filepath.Join(other, "x"), "--join", address, "--cluster-address", ownAddress())
	testenv.Eventually(t, func() error {
		if _, answer := outsider.try("PUT", "metric", `{"metric":"hops"}`); !strings.Contains(answer, "another cluster's") {
			return errors.New(answer)
		}
		return nil
	})
	_, answer := ours.try("PUT", "cluster/controllers/"+ours.id(), `{"duty":"standby"}`)
	if !strings.Contains(answer, "no other controller is active") {
		t.Error("the last controller can be drained:", answer)
	}
	for _, port := range []string{"6657", "6658"} { // and nobody who speaks no TLS
		conn, err := net.Dial("tcp", address+":"+port)
		testenv.Check(t, err)
		fmt.Fprint(conn, "GET /version HTTP/1.0\r\n\r\n")
		answer := make([]byte, 500)
		n, _ := conn.Read(answer)
		testenv.Check(t, conn.Close())
		if strings.Contains(string(answer[:n]), "200 OK") {
			t.Errorf("port %s answers %q", port, answer[:n])
		}
	}
}

func TestABackupBringsBackSettingsAndKeys(t *testing.T) {
	t.Parallel()
	p, file, dir := start(t, t.TempDir()), filepath.Join(t.TempDir(), "backup.json"), t.TempDir()
	p.call("PUT", "slices/red", `{"controller":"tcp:127.0.0.1:1","routers":["10.0.0.1"],"vlan":5}`)
	backup := []string{"backup", "--data-dir", p.dir, "--http", strings.TrimPrefix(p.url, "http://"), file}
	testenv.Check(t, command(t, backup...).Run())
	wantRefusal(t, "exists", backup...)
	wantRefusal(t, "is not empty", "restore", "--data-dir", p.dir, file)
	testenv.Check(t, command(t, "restore", "--data-dir", dir, file).Run())

	restored := start(t, dir)
	restored.call("GET", "settings", "", p.call("GET", "settings", ""))
	if keys(t, dir).Pins[0] != keys(t, p.dir).Pins[0] {
		t.Error("routers would need another pin")
	}
	restored.call("DELETE", "slices/red", "")
	restored.kill()
	start(t, dir).call("GET", "slices", "", `{"slices":[]}`)

	for cause, text := range map[string]string{
		"has format 2":    `{"meshflow_backup":2,"files":7}`,
		"is no backup":    `{}`,
		"no backup holds": `{"meshflow_backup":1,"files":{"../x":""}}`,
	} {
		testenv.Check(t, os.WriteFile(file, []byte(text), 0o600))
		wantRefusal(t, cause, "restore", "--data-dir", t.TempDir(), file)
	}
}

// The fixture never changes.
func TestBackupFormat1(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	testenv.Check(t, command(t, "restore", "--data-dir", dir, "testdata/backup-1.json").Run())
	p := start(t, dir)
	p.call("GET", "status", "", `"id":"00000000000000ab"`, `"metric":"delay"`)
	p.call("GET", "policies", "", `{"relief":true,"contention":false,"balancing":true}`)
	p.call("GET", "reservations", "",
		`"id":"voice","source":"10.1.0.0/24","destination":"10.2.0.0/24","bits_per_second":64000,"max_delay_ms":30`)
	p.call("GET", "gateway-rules", "",
		`"id":"office","source":"10.1.0.0/24","destination":"0.0.0.0/0","action":"pin","gateway":"10.0.0.7"`)
	p.call("GET", "multicast-rules", "", `"id":"video","groups":"239.1.0.0/16","bits_per_second":4000000,"mode":"tree","threshold":0.5`)
	p.call("GET", "slices", "",
		`"id":"course","controller":"tcp:10.0.0.9:6633","routers":["10.0.0.1"],"prefixes":["10.3.0.0/16"],"max_flows":50`)
}

func TestPlan(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "line.json")
	var nodes, links []string
	for i := range 7 {
		nodes = append(nodes, fmt.Sprintf(`{"id":"r%d"}`, i))
		links = append(links, fmt.Sprintf(`{"source":"r%d","target":"r%d","cost":2}`, i, i+1))
	}
	text := fmt.Sprintf("\ufeff{\"nodes\":[%s],\r\n\"links\":[%s]}", strings.Join(nodes, ","), strings.Join(links[:5], ","))
	testenv.Check(t, os.WriteFile(file, []byte(text), 0o600))
	out, err := command(t, "plan", "-k", "2", "--json", file).Output()
	testenv.Check(t, err)
	wantParts(t, string(out), `{"router":"r1","routers":3,"worst_distance":2},{"router":"r4"`, `"routers":6,"unreached":1`)
	wantRefusal(t, "is not from 1 to", "plan", "-k", "0", file)
}
