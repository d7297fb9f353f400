"""The customer's phone in τ²-bench's telecom domain. The wording of its results is the benchmark's."""

from typing import Annotated, Any, Literal

import msgspec

from hbench.agents.tau2.records import Record, copied, tool

AppName = Annotated[str, "The app's name, as check_installed_apps gives it."]

_MODES = {"4g_5g_preferred": "5G", "4g_only": "4G", "3g_only": "3G", "2g_only": "2G"}
_PERMISSIONS = ["sms", "storage", "phone", "network"]
_MBPS = {"2G": 0.25, "3G": 3.0, "4G": 55.0, "5G": 275.0}
_SHARE_OF_SPEED = {"poor": 0.2, "fair": 0.5, "good": 0.8, "excellent": 1.0}
_BARS = {"poor": "📶¹ Poor", "fair": "📶² Fair", "good": "📶³ Good", "excellent": "📶⁴ Excellent"}
# The speed that each word is for, at most.
_SPEEDS = (
    (1, "Very Poor", "Connection is very slow. Basic web browsing might be difficult."),
    (5, "Poor", "Connection is slow. Web browsing may be sluggish, streaming difficult."),
    (25, "Fair", "Connection is okay for web browsing and some standard definition streaming."),
    (100, "Good", "Connection is good for most activities, including HD streaming."),
    (float("inf"), "Excellent", "Connection is very fast."),
)
_SIM_REPORTS = {
    "active": "Your SIM card is active and working.",
    "missing": "No SIM card detected in the phone.",
    "locked_pin": "The SIM card is locked with a PIN code.",
    "locked_puk": "The SIM card is locked with a PUK code.",
}
_SURROUNDINGS = {
    "name": None,
    "phone_number": None,
    "is_abroad": False,
    "roaming_allowed": False,
    "signal_strength": {"2G": "poor", "3G": "fair", "4G": "good", "5G": "excellent"},
    "mobile_data_usage_exceeded": False,
    "line_active": True,
    "payment_request": None,
}


class ApnSettings(msgspec.Struct, forbid_unknown_fields=True):
    apn_name: Literal["internet", "broken"] = "internet"
    reset_at_reboot: bool = False
    mms_apn: str | None = "mms"
    mmsc_url: str | None = "http://mms.carrier.com/mms/wapenc"
    mms_proxy: str | None = None
    mms_port: int | None = None


def _apn(given: Any) -> Record:
    return msgspec.structs.asdict(msgspec.convert(given, ApnSettings, strict=False))


def _on(flag: bool) -> str:
    return "ON" if flag else "OFF"


class Phone:
    """The tools come first, then the actions that set a task up, then the assertions that judge it."""

    def __init__(self, database: Record) -> None:
        self.device: Record = {"wifi_ssid": None, "vpn_details": None} | copied(database["device"])
        self.device["active_apn_settings"] = _apn(self.device["active_apn_settings"])
        self.surroundings: Record = copied(_SURROUNDINGS | database.get("surroundings", {}))
        self._vpn_performance = "excellent"

    @tool
    def check_status_bar(self) -> str:
        """Read the icons at the top of the screen: signal, mobile data, Wi-Fi and battery."""
        device = self.device
        if device["airplane_mode"]:
            icons = ["✈️ Airplane Mode"]
        else:
            icons = [_BARS.get(device["network_signal_strength"], "📵 No Signal")]
            technology = device["network_technology_connected"]
            icons += [technology] * (technology != "none")
            if device["data_enabled"] and technology != "none":
                icons += ["📱 Data Enabled"] + ["🔽 Data Saver"] * device["data_saver_mode"]
            else:
                icons += ["📵 Data Disabled"]
        icons += ["🔒 VPN Connected"] * device["vpn_connected"] + [f"🔋 {device['battery_level']}%"]
        return f"Status Bar: {' | '.join(icons)}"

    @tool
    def check_network_status(self) -> str:
        """Show the state of the cellular and Wi-Fi connections, and of the settings behind them."""
        device = self.device
        lines = {
            "Airplane Mode": _on(device["airplane_mode"]),
            "SIM Card Status": self._sim,
            "Cellular Connection": device["network_connection_status"],
            "Cellular Signal": device["network_signal_strength"],
            "Cellular Network Type": device["network_technology_connected"],
            "Mobile Data Enabled": "Yes" if device["data_enabled"] else "No",
            "Data Roaming Enabled": "Yes" if device["roaming_enabled"] else "No",
            "Wi-Fi Radio": _on(device["wifi_enabled"]),
            "Wi-Fi Connected": "Yes" if device["wifi_connected"] else "No",
        }
        return "\n".join(f"{name}: {value}" for name, value in lines.items())

    @tool
    def check_network_mode_preference(self) -> str:
        """Show which kind of cellular network the phone prefers."""
        return f"Network Mode Preference: {self.device['network_mode_preference']}"

    @tool
    def set_network_mode_preference(
        self, mode: Annotated[str, "4g_5g_preferred, 4g_only, 3g_only or 2g_only."]
    ) -> str:
        """Choose which kind of cellular network the phone prefers. Newer ones are faster."""
        if mode not in list(_MODES):
            problem = f"'{mode}' is not a valid option. Please use one of: {', '.join(_MODES)}"
            return self._with_bar(f"Failed to set network mode: {problem}")
        self._set(network_mode_preference=mode)
        return self._with_bar(f"Preferred Network Mode set to: {mode}")

    @tool
    def run_speed_test(self) -> str:
        """Measure the speed of the mobile data connection."""
        if (speed := self._speed()) is None:
            return "Speed test failed: No Connection."
        mbps, word, meaning = speed
        return f"Speed Test Result: {mbps:.2f} Mbps ({word}). {meaning}"

    @tool
    def toggle_airplane_mode(self) -> str:
        """Turn airplane mode on or off. While it is on, the phone has no wireless connection."""
        now_on = not self.device["airplane_mode"]
        if now_on:
            self.device |= {"vpn_connected": False, "vpn_details": None}
        self._set(airplane_mode=now_on, wifi_connected=False)
        return self._with_bar(f"Airplane Mode is now {_on(now_on)}.")

    @tool
    def check_sim_status(self) -> str:
        """Show whether the SIM card is working, missing or locked."""
        return _SIM_REPORTS[self._sim]

    @tool
    def reseat_sim_card(self) -> str:
        """Take the SIM card out and put it back."""
        self._set(sim_card_missing=False)
        return self._with_bar("SIM card re-seated successfully.")

    @tool
    def toggle_data(self) -> str:
        """Turn mobile data on or off."""
        self._set(data_enabled=not self.device["data_enabled"])
        return self._with_bar(f"Mobile Data is now {_on(self.device['data_enabled'])}.")

    @tool
    def toggle_roaming(self) -> str:
        """Turn data roaming on or off. It lets the phone use data outside its carrier's network."""
        self._set(roaming_enabled=not self.device["roaming_enabled"])
        return self._with_bar(f"Data Roaming is now {_on(self.device['roaming_enabled'])}.")

    @tool
    def check_data_restriction_status(self) -> str:
        """Show whether the data saver is on."""
        limited = self.device["data_saver_mode"]
        return "Data Saver mode is ON (limits data usage)." if limited else "Data Saver mode is OFF."

    @tool
    def toggle_data_saver_mode(self) -> str:
        """Turn the data saver on or off. While it is on, data is slower."""
        return self._flip("data_saver_mode", "Data Saver Mode")

    @tool
    def check_apn_settings(self) -> str:
        """Show the access point that is used for mobile data, and the address for picture messages."""
        apn = self.device["active_apn_settings"]
        return (
            f"Current APN Name: {apn['apn_name']}\n"
            f"MMSC URL (for picture messages): {apn['mmsc_url'] or 'Not Set'}\n"
            "(These are technical settings, usually best left unchanged.)"
        )

    @tool
    def set_apn_settings(self, apn_settings: ApnSettings) -> str:
        """Replace the access point's settings. Those that are not given take their defaults."""
        self._set(active_apn_settings=_apn(apn_settings))
        return self._with_bar(f"APN settings set to: {self.device['active_apn_settings']['apn_name']}")

    @tool
    def reset_apn_settings(self) -> str:
        """Have the access point's settings go back to their defaults."""
        self._change_apn(reset_at_reboot=True)
        return self._with_bar("APN settings will reset at reboot.")

    @tool
    def check_wifi_status(self) -> str:
        """Show whether Wi-Fi is on and connected."""
        enabled = self.device["wifi_enabled"]
        return "Wi-Fi is ON but not connected to any network." if enabled else "Wi-Fi is turned OFF."

    @tool
    def toggle_wifi(self) -> str:
        """Turn Wi-Fi on or off."""
        if self.device["airplane_mode"]:
            return self._with_bar("Cannot change Wi-Fi settings while Airplane Mode is ON.")
        return self._flip("wifi_enabled", "Wi-Fi")

    @tool
    def check_wifi_calling_status(self) -> str:
        """Show whether calls and texts may go over Wi-Fi."""
        return f"Wi-Fi Calling is currently turned {_on(self.device['wifi_calling_enabled'])}."

    @tool
    def toggle_wifi_calling(self) -> str:
        """Turn Wi-Fi calling on or off."""
        return self._flip("wifi_calling_enabled", "Wi-Fi Calling")

    @tool
    def check_vpn_status(self) -> str:
        """Show whether a VPN is connected, and its details."""
        if not self.device["vpn_connected"]:
            return "VPN is turned OFF."
        details = self.device["vpn_details"]
        performance = details["server_performance"]
        return (
            f"VPN is ON and connected. Details: {{'server_address': '{details['server_address']}', "
            f"'protocol': '{details['protocol']}', "
            f"'server_performance': <PerformanceLevel.{performance.upper()}: '{performance}'>}}"
        )

    @tool
    def connect_vpn(self) -> str:
        """Connect to the VPN."""
        if self.device["vpn_connected"]:
            return "VPN already connected."
        details = {
            "server_address": "192.168.1.1",
            "protocol": "OpenVPN",
            "server_performance": self._vpn_performance,
        }
        self.device |= {"vpn_connected": True, "vpn_details": details}
        return self._with_bar("VPN connected successfully.")

    @tool
    def disconnect_vpn(self) -> str:
        """Disconnect from the VPN."""
        if not self.device["vpn_connected"]:
            return self._with_bar("No active VPN connection to disconnect.")
        self.device |= {"vpn_connected": False, "vpn_details": None}
        return self._with_bar("VPN disconnected successfully.")

    @tool
    def check_installed_apps(self) -> str:
        """List the apps on the phone."""
        return f"The following apps are installed on the phone: {', '.join(self.device['app_statuses'])}"

    @tool
    def check_app_status(self, app_name: AppName) -> str:
        """Show an app's details."""
        if (granted := self._granted(app_name)) is None:
            return f"App '{app_name}' not found on this phone."
        lines = [" - Permissions Granted:", *(f"   - {each}" for each in granted)]
        return "\n".join(
            [f"Status for App: {app_name}", *(lines if granted else [" - Permissions: None granted."])]
        )

    @tool
    def check_app_permissions(self, app_name: AppName) -> str:
        """Show what an app is permitted to use."""
        if (granted := self._granted(app_name)) is None:
            return f"App '{app_name}' not found on this phone."
        if not granted:
            return f"App '{app_name}' currently has no permissions granted."
        return f"App '{app_name}' has permission for: {', '.join(granted)}."

    @tool
    def grant_app_permission(
        self, app_name: AppName, permission: Annotated[str, "sms, storage, phone or network."]
    ) -> str:
        """Give an app a permission."""
        permission = permission.lower()
        if self._granted(app_name) is None:
            return self._with_bar(f"Error. App '{app_name}' not found. Cannot grant permission.")
        if permission not in _PERMISSIONS:
            problem = f"Permission '{permission}' not tracked for app '{app_name}'"
            return self._with_bar(f"Error. {problem}, available permissions: {_PERMISSIONS}")
        self.device["app_statuses"][app_name]["permissions"][permission] = True
        return self._with_bar(f"Success. Permission '{permission}' granted to app '{app_name}'.")

    @tool
    def can_send_mms(self) -> str:
        """Try to send a picture message with the messaging app."""
        return f"Your messaging app {'can' if self._mms_works() else 'cannot'} send MMS messages."

    @tool
    def reboot_device(self) -> str:
        """Restart the phone."""
        resetting = self.device["active_apn_settings"]["reset_at_reboot"]
        self._set(**({"active_apn_settings": _apn({})} if resetting else {}))
        return self._with_bar("Resetting APN settings...\n" * resetting + "Restarting network services...")

    @tool
    def check_payment_request(self) -> str:
        """Show whether the carrier has asked for a bill to be paid."""
        if (request := self.surroundings["payment_request"]) is None:
            return "No payment request has been made."
        return f"You have a payment request for bill {request['bill_id']} of {request['amount_due']} USD."

    @tool
    def make_payment(self) -> str:
        """Pay the bill that the carrier has asked for."""
        if (request := self.surroundings["payment_request"]) is None:
            return "You do not have a payment request."
        request["paid"] = True
        return f"Payment of {request['amount_due']} USD has been made for bill {request['bill_id']}."

    def set_user_info(self, name: str, phone_number: str) -> None:
        self.surroundings |= {"name": name, "phone_number": phone_number}

    def set_user_location(self, abroad: bool) -> None:
        self.surroundings["is_abroad"] = abroad

    def turn_airplane_mode_on(self) -> None:
        if not self.device["airplane_mode"]:
            self.toggle_airplane_mode()

    def turn_data_off(self) -> None:
        self._set(data_enabled=False)

    def turn_roaming_on(self) -> None:
        self._set(roaming_enabled=True)

    def turn_roaming_off(self) -> None:
        self._set(roaming_enabled=False)

    def unseat_sim_card(self) -> None:
        self._set(sim_card_missing=True)

    def lock_sim_card(self, mode: str) -> None:
        self._set(sim_card_status=f"locked_{mode}")

    def break_apn_settings(self) -> None:
        self._change_apn(apn_name="broken")

    def turn_data_saver_mode_on(self) -> None:
        self.device["data_saver_mode"] = True

    def set_wifi_calling(self, enabled: bool, mms_over_wifi: bool | None = None) -> None:
        self.device["wifi_calling_enabled"] = enabled
        if mms_over_wifi is not None:
            self.device["wifi_calling_mms_over_wifi"] = mms_over_wifi

    def remove_app_permission(self, app_name: str, permission: str) -> None:
        self.device["app_statuses"][app_name]["permissions"][permission] = False

    def break_apn_mms_setting(self) -> None:
        self.device["active_apn_settings"]["mmsc_url"] = None

    def break_vpn(self) -> None:
        self._vpn_performance, self.device["vpn_connected"] = "poor", False
        self.connect_vpn()

    def simulate_network_search(self) -> None:
        device, signals = self.device, self.surroundings["signal_strength"]
        broken = device["airplane_mode"] or device["active_apn_settings"]["apn_name"] == "broken"
        if broken or self._sim != "active" or not self.surroundings["line_active"]:
            found = "no_service", "none", "none"
        else:
            technology = _MODES[device["network_mode_preference"]]
            if technology == "5G" and signals.get("5G", "none") == "none":
                technology = "4G"
            found = "connected", technology, signals.get(technology, "none")
        names = "network_connection_status", "network_technology_connected", "network_signal_strength"
        device.update(zip(names, found, strict=True))

    def assert_can_send_mms(self, expected_status: bool) -> bool:
        return self._mms_works() == expected_status

    def assert_mobile_data_status(self, expected_status: bool) -> bool:
        return self._data_works() == expected_status

    def assert_service_status(self, expected_status: str) -> bool:
        return bool(self.device["network_connection_status"] == expected_status)

    def assert_internet_speed(self, expected_speed: float, expected_desc: str | None = None) -> bool:
        mbps, word, _ = self._speed() or (0.0, "No Connection", "")
        return mbps >= expected_speed and (expected_desc or word).lower() == word.lower()

    @property
    def _sim(self) -> str:
        return "missing" if self.device["sim_card_missing"] else str(self.device["sim_card_status"])

    def _set(self, **settings: Any) -> None:
        """Change settings after which the phone searches for a network."""
        self.device |= settings
        self.simulate_network_search()

    def _change_apn(self, **settings: Any) -> None:
        self._set(active_apn_settings=self.device["active_apn_settings"] | settings)

    def _flip(self, setting: str, name: str) -> str:
        self.device[setting] = not self.device[setting]
        return self._with_bar(f"{name} is now {_on(self.device[setting])}.")

    def _with_bar(self, text: str) -> str:
        return f"{text}\n{self.check_status_bar()}"

    def _granted(self, app_name: str) -> list[str] | None:
        app = self.device["app_statuses"].get(app_name)
        return None if app is None else [name for name in _PERMISSIONS if app["permissions"].get(name)]

    def _data_works(self) -> bool:
        device, around = self.device, self.surroundings
        has_service = (
            device["network_signal_strength"] != "none"
            and device["network_connection_status"] != "no_service"
        )
        may_roam = not around["is_abroad"] or (device["roaming_enabled"] and around["roaming_allowed"])
        has_data = device["data_enabled"] and not around["mobile_data_usage_exceeded"]
        return bool(has_service and may_roam and has_data and not device["airplane_mode"])

    def _mms_works(self) -> bool:
        device = self.device
        return bool(
            self._data_works()
            and device["network_technology_connected"] != "2G"
            and not (device["wifi_calling_enabled"] and device["wifi_calling_mms_over_wifi"])
            and device["active_apn_settings"]["mmsc_url"] is not None
            and {"sms", "storage"} <= set(self._granted("messaging") or ())
        )

    def _speed(self) -> tuple[float, str, str] | None:
        """The speed in Mbps, its word and what that means; None without data."""
        if not self._data_works():
            return None
        device = self.device
        mbps = (
            _MBPS[device["network_technology_connected"]] * _SHARE_OF_SPEED[device["network_signal_strength"]]
        )
        if device["vpn_connected"] and device["vpn_details"]["server_performance"] == "poor":
            mbps *= 0.1
        mbps = round(mbps * (0.2 if device["data_saver_mode"] else 1), 2)
        return next((mbps, word, meaning) for below, word, meaning in _SPEEDS if mbps < below)
