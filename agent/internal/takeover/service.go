package takeover

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// A manager starts and stops the two daemons in the way of the system.
type manager interface {
	// configFiles returns those that meshflow will run with.
	configFiles() ([]string, error)
	// start keeps olsrd, which has been killed, from being started again, and starts meshflow.
	start() error
	// keep makes the change last beyond a reboot, and says what is left to do.
	keep() (string, error)
	goBack() error
}

// chooseManager takes the arguments of `meshflow run` that the operator has given.
func chooseManager(running []olsrd, files, args []string) (manager, error) {
	var m manager
	if _, err := os.Stat("/etc/rc.common"); err == nil {
		m = newProcd(running)
	} else if running[0].unit != "" {
		m = newSystemd(running)
	} else {
		return newByHand(running, files, args), nil
	}
	if len(args) > 0 {
		return nil, errors.New("meshflow will run as a service, with the service's settings: give no flags")
	}
	return m, nil
}

// run runs each command even if one fails, so that a half-done change is still completed or undone.
func run(commands ...[]string) (err error) {
	for _, words := range commands {
		cmd := exec.Command(words[0], words[1:]...)
		cmd.WaitDelay = time.Second
		if out, failure := cmd.CombinedOutput(); failure != nil && !errors.Is(failure, exec.ErrWaitDelay) {
			err = errors.Join(err, fmt.Errorf("%s: %w: %s", strings.Join(words, " "), failure, bytes.TrimSpace(out)))
		}
	}
	return err
}

// procd is OpenWrt's. It lists olsrd's services. Until keep, a reboot brings olsrd back.
type procd []string

const initScript, ownSection = "/etc/init.d/meshflow", "meshflow.@meshflow[0]"

func newProcd(running []olsrd) (services procd) {
	for _, o := range running {
		name := "olsrd"
		if strings.Contains(strings.Join(o.args, " "), "olsrd6") {
			name = "olsrd6"
		}
		services = append(services, name)
	}
	slices.Sort(services)
	return slices.Compact(services)
}

func (p procd) each(action string) (commands [][]string) {
	for _, name := range p {
		commands = append(commands, []string{filepath.Join("/etc/init.d", name), action})
	}
	return commands
}

func (p procd) configFiles() ([]string, error) {
	out, err := exec.Command(initScript, append([]string{"config_files"}, p...)...).Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", initScript, err)
	}
	return strings.Fields(string(out)), nil
}

func (p procd) start() error {
	return run(append(p.each("stop"),
		[]string{"uci", "set", ownSection + ".enabled=1"},
		[]string{"uci", "set", ownSection + ".olsrd_files=" + strings.Join(p, " ")},
		[]string{initScript, "start"},
	)...)
}

func (p procd) keep() (string, error) {
	commands := append([][]string{{"uci", "commit", "meshflow"}, {initScript, "enable"}}, p.each("disable")...)
	return "meshflow now starts at boot, and olsrd does not.", run(commands...)
}

func (p procd) goBack() error {
	return run(append([][]string{
		{initScript, "stop"}, {"uci", "revert", ownSection + ".enabled"}, {"uci", "revert", ownSection + ".olsrd_files"},
	}, p.each("start")...)...)
}

// systemd lists olsrd's units.
type systemd []string

func newSystemd(running []olsrd) (units systemd) {
	for _, o := range running {
		if o.unit != "" {
			units = append(units, o.unit)
		}
	}
	return units
}

func (s systemd) each(action string) []string { return append([]string{"systemctl", action}, s...) }

// configFiles reads the unit's command line, which the operator may have changed.
func (systemd) configFiles() (files []string, err error) {
	out, err := exec.Command("systemctl", "show", "--property", "ExecStart", "meshflow").Output()
	words := strings.Fields(strings.ReplaceAll(string(out), "--config=", "--config "))
	for at, word := range words {
		if word == "--config" && at+1 < len(words) {
			files = append(files, words[at+1])
		}
	}
	if len(files) == 0 {
		return nil, errors.Join(errors.New("there is no systemd unit meshflow with a --config file: install meshflow first"), err)
	}
	return files, nil
}

func (s systemd) start() error {
	return run(s.each("stop"), []string{"systemctl", "start", "meshflow"})
}

func (s systemd) keep() (string, error) {
	return "meshflow now starts at boot, and olsrd does not.", run([]string{"systemctl", "enable", "meshflow"}, s.each("disable"))
}

func (s systemd) goBack() error {
	return run([]string{"systemctl", "stop", "meshflow"}, s.each("start"))
}

// byHand is for an olsrd that no service manager runs.
type byHand struct {
	running     []olsrd
	files, args []string
	daemon      *exec.Cmd
}

func newByHand(running []olsrd, files, args []string) *byHand {
	m := &byHand{running: running, files: files, args: append([]string{"run"}, args...)}
	if len(files) > 0 {
		return m
	}
	for _, o := range running {
		m.files = append(m.files, o.configFile())
		m.args = append(m.args, "--config", o.configFile())
	}
	return m
}

func (m *byHand) configFiles() ([]string, error) { return m.files, nil }

func (m *byHand) start() error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	m.daemon, err = detach("", program, m.args...)
	return err
}

func (m *byHand) keep() (string, error) {
	return fmt.Sprintf("meshflow runs as process %d. Have it started at boot, in olsrd's place.", m.daemon.Process.Pid), nil
}

func (m *byHand) goBack() (err error) {
	if m.daemon != nil && m.daemon.Process != nil {
		_ = m.daemon.Process.Signal(syscall.SIGTERM) // it may have ended by itself
		defer time.AfterFunc(stopTimeout, func() { _ = m.daemon.Process.Kill() }).Stop()
		_ = m.daemon.Wait() // its log has the cause
	}
	for _, o := range m.running {
		_, startErr := detach(o.directory, o.program, o.args...)
		err = errors.Join(err, startErr)
	}
	return err
}

const stopTimeout = 20 * time.Second
