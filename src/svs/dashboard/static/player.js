// All takes play together and all but one are muted, so a switch leaves no gap.
"use strict";
{
  const SKIP_SECONDS = 2;
  const DRIFT_SECONDS = 0.04;
  const byId = (id) => document.getElementById(id);
  const all = () => [...document.querySelectorAll(".take audio")];
  const radios = () => [...document.querySelectorAll(".take input")];
  const heard = () => all().find((audio) => !audio.muted);

  function show() {
    const [time, slider] = [heard().currentTime, byId("position")];
    slider.value = time;
    byId("player").style.setProperty("--position", `${(100 * time) / slider.max}%`);
    byId("clock").textContent = slider.ariaValueText = `${Math.floor(time / 60)}:${String(Math.floor(time % 60)).padStart(2, "0")}`;
  }

  let frame;
  function follow() {
    const playing = !heard().paused;
    byId("player").classList.toggle("playing", playing);
    byId("play").ariaLabel = playing ? "Pause" : "Play";
    show();
    cancelAnimationFrame(frame);
    if (playing) frame = requestAnimationFrame(follow);
  }

  function seek(time) {
    for (const audio of all()) audio.currentTime = Math.min(Math.max(time, 0), byId("position").max);
    show();
  }

  function play(audio) {
    audio.play().catch((error) => {
      if (error.name !== "AbortError") byId("upload-state").textContent = "This browser cannot play it. Download it instead.";
    });
  }

  function toggle() {
    const paused = heard().paused;
    seek(heard().currentTime);
    for (const audio of all()) paused ? play(audio) : audio.pause();
  }

  function choose(index) {
    const [from, to] = [heard(), all()[index]];
    if (!to) return;
    radios()[index].checked = true;
    if (Math.abs(to.currentTime - from.currentTime) > DRIFT_SECONDS) to.currentTime = from.currentTime;
    if (!from.paused) play(to);
    for (const audio of all()) audio.muted = audio !== to;
  }

  // Another stem or challenger is another page, which takes up where this one left off.
  function begin() {
    const player = byId("player");
    if (!player) return;
    const left = JSON.parse(sessionStorage.getItem(player.dataset.song)) ?? { time: 0 };
    choose(Math.max(radios().findIndex((radio) => radio.value === left.take), 0));
    seek(left.time);
    for (const audio of all()) audio.onplay = audio.onpause = follow;
    window.onpagehide = () => {
      const take = radios().find((radio) => radio.checked).value;
      sessionStorage.setItem(player.dataset.song, JSON.stringify({ take, time: heard().currentTime }));
    };
  }

  async function upload(input) {
    const [body, state] = [new FormData(), byId("upload-state")];
    body.append("file", input.files[0]);
    state.textContent = `Sending ${input.files[0].name}…`;
    input.value = "";
    try {
      const response = await fetch("/listen/uploads", { method: "POST", body, headers: { "X-Form-Token": input.dataset.token } });
      if (!response.ok) {
        state.textContent = new DOMParser().parseFromString(await response.text(), "text/html").getElementById("problem").textContent;
        return;
      }
      const query = new URLSearchParams(location.search);
      query.set("song", (await response.json()).song);
      location.search = query;
    } catch {
      state.textContent = "The upload was cut off. Check that the file is not too large, and try again.";
    }
  }

  document.addEventListener("click", ({ target, clientX }) => {
    if (target.closest("#play")) toggle();
    const picture = target.closest(".spectrogram");
    if (!picture) return;
    const { left, width } = picture.getBoundingClientRect();
    choose(all().indexOf(picture.parentNode.querySelector("audio")));
    seek(((clientX - left) / width) * byId("position").max);
  });

  document.addEventListener("input", ({ target }) => {
    if (target.id === "position") seek(Number(target.value));
    if (target.name === "take") choose(radios().indexOf(target));
    if (target.id === "upload" && target.files.length) upload(target);
  });

  document.addEventListener("keydown", (event) => {
    const { key, target } = event;
    if (!byId("player") || event.ctrlKey || event.metaKey || event.altKey || target.matches("select, [type=file]")) return;
    if (/^[1-4]$/.test(key)) choose(key - 1);
    else if (key === " " && !target.matches("button")) toggle();
    else if (key === "ArrowLeft" || key === "ArrowRight") seek(heard().currentTime + (key === "ArrowLeft" ? -SKIP_SECONDS : SKIP_SECONDS));
    else return;
    event.preventDefault();
  });

  document.addEventListener("updated", begin);
  begin();
}
