package lab_test

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"meshflow/internal/netns"
	"meshflow/internal/testenv"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// manualRouters are the routers of the example network in docs/getting-started.md, from 10.0.0.1 on.
var manualRouters = []string{"home", "tower", "school", "library"}

// manualSetups are what a page can ask for with `<!-- test: setup NAME... -->`.
var manualSetups = map[string]string{
	"routers": `
home,tower,school,library# meshflow run --config /etc/meshflow/meshflow.toml &
home,tower,school,library# meshflow routes | grep -c ^10.0.0
3`,

	"trusting-routers": `
home,tower,school,library# meshflow run --config /etc/meshflow/meshflow.toml --discovery-trust any &
home,tower,school,library# meshflow routes | grep -c ^10.0.0
3`,

	"controller": `
tower# meshflow-controller run --listen ptcp:6653:0.0.0.0 &
home,tower,school,library# meshflow status | grep -c 'connected as'
1`,

	"lans": `
home# echo 'announce = ["192.168.5.0/24"]' >>/etc/meshflow/meshflow.toml
school# echo 'announce = ["192.168.7.0/24"]' >>/etc/meshflow/meshflow.toml`,

	"nat": `
school,library# nft add table ip nat
school,library# nft add chain ip nat postrouting '{ type nat hook postrouting priority 100; }'
school,library# nft add rule ip nat postrouting oifname wan masquerade`,
}

// manualCables join the routers' LANs and uplinks. The lower machine has its default route through the upper one.
var manualCables = []struct{ upper, upperInterface, lower, lowerInterface, network string }{
	{"home", "br-lan", "laptop", "eth0", "192.168.5"},
	{"school", "br-lan", "camera", "eth0", "192.168.7"},
	{"internet", "school", "school", "wan", "100.64.3"},
	{"internet", "library", "library", "wan", "100.64.4"},
}

// bootScript runs in a machine's fresh namespaces. It gives the machine its own copy of every path that the
// manual writes to, so that the examples run as they stand and leave nothing behind.
const bootScript = `
mount -t tmpfs none /run
mount -t tmpfs none /var/lib
mount -t bpf none /sys/fs/bpf
mkdir /run/home /run/tmp /run/etc /run/etc.work
mount -t overlay -o lowerdir=/etc,upperdir=/run/etc,workdir=/run/etc.work none /etc
mkdir -p /etc/meshflow /etc/olsrd /etc/config
echo 'mesh = ["wlan0"]' >/etc/meshflow/meshflow.toml
echo "$0" >/proc/sys/kernel/hostname
echo ready
exec sleep infinity`

// A manualMachine has its own network, mounts, host name and processes.
type manualMachine struct {
	network *netns.Namespace
	pid     int // of the process that holds the other namespaces
}

// A manualNetwork is the example network of one page. No daemon runs in it at first.
type manualNetwork struct {
	t        *testing.T
	machines map[string]manualMachine
	shared   string // a folder that all machines see, as $SHARED
}

func newManualNetwork(t *testing.T) *manualNetwork {
	radio, err := mesh.New(t.Context(), topology.New(4, [2]int{1, 2}, [2]int{2, 3}, [2]int{2, 4}), "tc")
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, radio.Close()) })
	n := &manualNetwork{t: t, machines: map[string]manualMachine{}, shared: t.TempDir()}

	for i, name := range manualRouters {
		node := radio.Nodes[i]
		n.boot(name, node.Namespace)
		// Taking the interface down also removes its IPv6 address, which keeps the examples short.
		n.mustRun(name, fmt.Sprintf("ip link set %s down; ip link set %[1]s name wlan0; ip link set wlan0 up", mesh.Interface))
	}
	for _, name := range []string{"laptop", "camera", "internet", "workstation"} {
		namespace, err := netns.New()
		testenv.Check(t, err)
		t.Cleanup(func() { testenv.Check(t, namespace.Close()) })
		n.boot(name, namespace)
	}
	for _, c := range manualCables {
		upper := &netns.End{In: n.machines[c.upper].network, Name: c.upperInterface}
		lower := &netns.End{In: n.machines[c.lower].network, Name: c.lowerInterface}
		testenv.Check(t, netns.Connect(upper, lower))
		n.mustRun(c.upper, fmt.Sprintf("ip address add %s.1/24 dev %s", c.network, upper.Name))
		n.mustRun(c.lower, fmt.Sprintf("ip address add %s.2/24 dev %s; ip route add default via %[1]s.1", c.network, lower.Name))
	}
	n.mustRun("internet", "ip address add 192.0.2.1/32 dev lo; ip address add 198.51.100.1/32 dev lo")
	return n
}

// boot starts a machine. When the test ends, so does the machine's first process, and with it all others.
func (n *manualNetwork) boot(name string, network *netns.Namespace) {
	cmd := exec.Command("unshare", "--mount", "--uts", "--pid", "--kill-child", "--mount-proc", "sh", "-ec", bootScript, name)
	output, err := cmd.StdoutPipe()
	testenv.Check(n.t, err)
	cmd.Stderr = cmd.Stdout
	testenv.Check(n.t, network.Start(cmd))
	n.t.Cleanup(func() {
		_ = cmd.Process.Kill() // it has ended already if the script failed
		_ = cmd.Wait()         // it reports the signal
	})
	if line, _ := bufio.NewReader(output).ReadString('\n'); line != "ready\n" {
		n.t.Fatalf("cannot start %s: %s", name, line)
	}
	n.machines[name] = manualMachine{network, cmd.Process.Pid}
}

// run runs a shell script on a machine. Its output goes to a file, not a pipe, so that
// what it leaves running in the background can go on writing. printed reads that file.
func (n *manualNetwork) run(name, script string) (printed func() string, err error) {
	machine, known := n.machines[name]
	if !known {
		n.t.Fatalf("the example network has no machine %q", name)
	}
	file, err := os.CreateTemp(n.shared, name+"-*.output")
	testenv.Check(n.t, err)
	defer file.Close()

	namespaces := fmt.Sprintf("/proc/%d/ns/", machine.pid)
	cmd := exec.Command("nsenter", "--mount="+namespaces+"mnt", "--uts="+namespaces+"uts", "--pid="+namespaces+"pid_for_children",
		"timeout", "--foreground", "60", "bash", "-ec", "cd; sudo() { \"$@\"; }\n"+script)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=/run/home", "TMPDIR=/run/tmp", "SHARED=" + n.shared}
	cmd.Stdout = file
	cmd.Stderr = file
	testenv.Check(n.t, machine.network.Start(cmd))
	return func() string {
		text, err := os.ReadFile(file.Name())
		testenv.Check(n.t, err)
		return strings.ReplaceAll(string(text), "\r", "")
	}, cmd.Wait()
}

func (n *manualNetwork) mustRun(name, script string) {
	if printed, err := n.run(name, script); err != nil {
		n.t.Fatalf("%s# %s: %v\n%s", name, script, err, printed())
	}
}
