// SPDX-License-Identifier: MIT
/* Finds out why the kernel refuses a module, since it says only EPERM. */
#include <fcntl.h>

#include "lib.h"

#define SECURE_BOOT \
	"/sys/firmware/efi/efivars/SecureBoot-8be4df61-93ca-11d2-aa0d-00e098032b8c"
#define LOCKDOWN "/sys/kernel/security/lockdown"
#define ENROL                                                                  \
	"sign the module with an enrolled key; for DKMS's, run 'sudo mokutil " \
	"--import /var/lib/dkms/mok.pub' and reboot"

static bool booted_securely(void)
{
	int file = open(SECURE_BOOT, O_RDONLY | O_CLOEXEC);
	unsigned char variable[5] = { 0 };
	bool on = file >= 0 && read(file, variable, 5) == 5 && variable[4];

	if (file >= 0)
		close(file);
	return on;
}

/* securityfs, which knows for sure, is often not mounted. */
static bool is_locked_down(const char *log)
{
	if (!access(LOCKDOWN, R_OK))
		return !file_has(LOCKDOWN, "[none]");
	return strstr(log, ";Lockdown: ") ||
	       file_has("/proc/cmdline", "lockdown=integrity") ||
	       file_has("/proc/cmdline", "lockdown=confidentiality");
}

/* @log is what the kernel said during an attempt to load, if there was one. */
struct module_rule module_rule(const char *log)
{
	if (file_has("/proc/sys/kernel/modules_disabled", "1"))
		return (struct module_rule){
			"kernel.modules_disabled is set, so the kernel takes no modules",
			"reboot, and load the module before that is set"
		};
	if (booted_securely())
		return (struct module_rule){
			"Secure Boot is on, so the kernel takes only signed modules",
			ENROL
		};
	if (is_locked_down(log))
		return (struct module_rule){
			"the kernel is in lockdown, so it takes only signed modules",
			"boot without lockdown=, or " ENROL
		};
	if (file_has("/sys/module/module/parameters/sig_enforce", "Y"))
		return (struct module_rule){
			"signatures are enforced, so the kernel takes only signed modules",
			"boot without module.sig_enforce, or " ENROL
		};
	return (struct module_rule){
		access(LOCKDOWN, R_OK) ?
			"off, and no sign of lockdown (securityfs would tell for sure)" :
			"off: modules need no signature",
		NULL
	};
}
